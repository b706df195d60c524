#!/usr/bin/env bash
# Lays out the files of an image: the binary, the libraries that it needs, and its own folders.
#
#     stage.sh BINARY FOLDER
set -euo pipefail
install -D -m 755 "$1" "$2/system/bin/allot"
# A static binary lists none.
for library in $(ldd "$1" 2>/dev/null | grep -o '/[^ ]*' || true); do
    install -D -m 755 "$library" "$2/system$library"
done
# A new volume takes its owner from the folder that it is mounted on.
mkdir -p "$2/owned/data" "$2/owned/tmp"
