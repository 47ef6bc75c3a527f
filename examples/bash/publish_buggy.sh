#!/bin/bash
# Publishes a price list. The bug: a pipeline has the status of its last command, so a failed
# download replaces the list with an empty one.
set -e
curl -fsS https://shop.example/prices.csv | sort > prices.new
mv prices.new prices.csv
