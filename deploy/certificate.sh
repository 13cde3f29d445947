#!/bin/sh
# Make the key and self-signed certificate that the members of one cluster share.
set -eu
folder=${1:?usage: certificate.sh FOLDER}
if [ -e "$folder/tls.key" ]; then
    echo "$folder/tls.key exists, and a cluster may be using it. Remove it first to make a new one." >&2
    exit 1
fi
umask 077
mkdir -p -- "$folder"
openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 825 \
    -subj /CN=tilespeckle -keyout "$folder/tls.key" -out "$folder/tls.crt"
