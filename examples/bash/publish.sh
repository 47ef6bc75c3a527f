#!/bin/bash
# Publishes a price list, and keeps the old one unless a download succeeds.
set -euo pipefail
for wait in 60 600 3600 0; do
    if curl -fsS https://shop.example/prices.csv | sort > prices.new; then
        exec mv prices.new prices.csv
    fi
    sleep "$wait"
done
rm prices.new
exit 1
