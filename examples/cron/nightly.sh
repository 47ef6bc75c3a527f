#!/bin/bash
# /etc/cron.daily/shop: dump the database, and pack the uploads while the shop is stopped.
PATH=/usr/local/bin:/usr/bin:/bin
set -e
lock=/var/backups/shop/running
if [ -e $lock ]; then echo "the last backup is still running" >&2; exit 1; fi
touch $lock
pg_dump shop | gzip -n > /var/backups/shop/db.sql.gz
systemctl stop shop
tar -C /var/lib/shop -cf /var/backups/shop/uploads.tar uploads
systemctl start shop
rm $lock
echo "backup done"
