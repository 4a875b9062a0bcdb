#!/bin/sh
# Makes the tokens and the password that compose.yaml needs, and keeps those that exist.
# Each lies in a volume of its own, which only the container that uses it mounts. So the files can
# be readable by all, as they must be for Prometheus and Grafana, which run as other users.
set -eu
secrets=$1

# keep FILE COMMAND...: a file appears only once it is whole.
keep() {
    file=$secrets/$1
    shift
    [ -s "$file" ] && return
    "$@" >"$file.new"
    chmod 644 "$file.new"
    mv "$file.new" "$file"
}

token() {
    keep "$1/token" clearwell token "$1" --role "$2" --tokens "$secrets/service/tokens"
}

token operator operator
token plant ingest
token prometheus viewer
keep grafana/password python -c 'import secrets; print(secrets.token_urlsafe(24))'
