#!/bin/bash
# Deep sweeps of 25 of Debian's own scripts: `debian.sh FOLDER [PATTERN]` leaves a text and a JSON report for each.
# Every sweep is in a sandbox, so the machine stays as it is.
set -u
mkdir -p "$1" && reports=$(realpath "$1") || exit
pattern=${2:-.} info=/var/lib/dpkg/info

# The name, shell code that prepares the folder (`tree` in it is laid over /), and the arguments of the sweep.
study() {
  local name=$1 set_up=$2 folder
  shift 2
  [[ $name =~ $pattern ]] && folder=$(mktemp -d) || return 0
  (
    cd "$folder" && mkdir tree work && cd work && eval "$set_up" || exit
    ftsh-faults sweep --deep --as-root -j2 --budget 60 --files ../tree --json "$reports/$name.json" "$@"
  ) >"$reports/$name.txt" 2>&1
  echo "$name: $(tail -n 1 "$reports/$name.txt")"
  rm -rf "${folder:?}"
}
lay() { mkdir -p "../tree$(dirname "$1")" && printf '%b' "$2" >"../tree$1"; }

study savelog 'echo today >app.log; echo yesterday >app.log.0; echo older | gzip >app.log.1.gz' -- savelog -m 640 -c 4 app.log
study add-shell : -- add-shell /bin/fish
study remove-shell : -- remove-shell /bin/rbash
study update-shells 'lay /usr/share/debianutils/shells.d/fish "/bin/fish\n"' -- update-shells
study gzexe 'cp /bin/true tool' -- gzexe tool
study bzexe 'cp /bin/true tool' -- bzexe tool
study zforce 'seq 99 | gzip >data' -- zforce data
study znew 'seq 99 | gzip >data.Z' -- znew data.Z
study zdiff 'seq 9 | gzip >a.gz; seq 9 | gzip >b.gz' -- zdiff a.gz b.gz
study zgrep 'seq 99 | gzip >a.gz' -- zgrep 7 a.gz
study xzgrep 'seq 99 | xz >a.xz' -- xzgrep 7 a.xz
study bzdiff 'seq 9 | bzip2 >a.bz2; seq 9 | bzip2 >b.bz2' -- bzdiff a.bz2 b.bz2
study zipgrep 'seq 99 >a; python3 -m zipfile -c a.zip a' -- zipgrep 7 a.zip
study dpkg-db-backup 'lay /var/backups/dpkg.arch.0 "i386\n"' --skip savelog -- /usr/libexec/dpkg/dpkg-db-backup
study man-db-daily : --stub mandb --stub start-stop-daemon -- /etc/cron.daily/man-db
study locale-gen 'lay /etc/locale.gen "en_GB.UTF-8 UTF-8\n"' --stub localedef -- locale-gen
study installkernel 'mkdir boot; for f in image map boot/vmlinuz-6.1 boot/System.map-6.1; do echo "$f" >$f; done' \
  --stub run-parts -- installkernel 6.1 image map boot
study update-ca-certificates 'mkdir certs local; echo PEM >local/own.crt; : >conf; echo old >certs/ca-certificates.crt' \
  --stub openssl --stub run-parts -- \
  bash -c 'exec update-ca-certificates --certsconf "$PWD/conf" --localcertsdir "$PWD/local" --etccertsdir "$PWD/certs" --hooksdir "$PWD/none"'
study make-ssl-cert : --stub 'hostname stdout=host.example' -- make-ssl-cert generate-default-snakeoil --force-overwrite
study ucfr 'lay /etc/shop.conf "a=1\n"' -- ucfr shop /etc/shop.conf
study ssh-copy-id 'echo "ssh-ed25519 AAAA key" >id.pub; : >id; lay /root/.ssh/config ""' --keep-home --stub ssh -- \
  ssh-copy-id -f -i id.pub host.example
study gpg-zip 'echo text >a' --stub 'gpg run=cat' -- gpg-zip -e a
study shadowconfig : --stub pwck --stub grpck -- shadowconfig on
study xzdiff 'seq 9 | xz >a.xz; seq 9 | xz >b.xz' -- xzdiff a.xz b.xz
study base-files-postinst : -- "$info/base-files.postinst" configure 12
