#!/bin/bash
set -e
sort visits.log | gzip > visits.gz
rm visits.log
echo "archived"
