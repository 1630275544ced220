#!/usr/bin/env bash
# Writes .env and tls/ beside this script, for Compose or Kubernetes.
#
#     make-secrets.sh [SECRETS_JSON]
#
# A secret that is in the environment, or else in a data folder's secrets.json, is kept.
# NATS_HOST is a further DNS name by which bots reach NATS.
set -euo pipefail
umask 077

earlier=$(cat "${1:-/dev/null}")
cd "$(dirname "$0")"
if [[ -e .env || -e tls ]]; then
    echo "$PWD already has .env or tls/. Without the sealing key in .env, its log is of no use." >&2
    exit 1
fi

secret() {
    local kept value
    kept=$(sed -n "s/.*\"$1\": \"\([^\"]*\)\".*/\1/p" <<<"$earlier")
    value=${!1:-${kept:-${2:-$(openssl rand -hex 24)}}}
    # A shell, Compose and kubectl all read .env, and they do not agree about quotes.
    if [[ ! $value =~ ^[A-Za-z0-9_=+/.-]+$ ]]; then
        echo "$1 may hold only letters, digits and _=+/.-" >&2
        return 1
    fi
    echo "$1=$value"
}

if [[ $# -gt 0 && -z ${BOTPLANE_SECRET_KEY:-} && $earlier != *'"BOTPLANE_SECRET_KEY"'* ]]; then
    echo "$1 has no sealing key: set BOTPLANE_SECRET_KEY to the one that is in use." >&2
    exit 1
fi

draft=$(mktemp -d)
trap 'rm -rf "$draft"' EXIT
mkdir "$draft/tls"
{
    secret BOTPLANE_SECRET_KEY "$(openssl rand -base64 32 | tr '+/' '-_')"
    for name in ADMIN_TOKEN BOTPLANE_ADMIN_PASSWORD BOTPLANE_INGEST_TOKEN BOT_STATUS_HTTP_TOKEN \
        AUTH_TOKEN_SUBMIT AUTH_TOKEN_READ AUTH_TOKEN_ADMIN NATS_PASSWORD POSTGRES_PASSWORD; do
        secret "$name"
    done
} >"$draft/.env"

certificate() {
    openssl req -x509 -config /dev/null -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes \
        -days 3650 -addext subjectKeyIdentifier=hash "$@" 2>"$draft/said" ||
        { cat "$draft/said" >&2 && return 1; }
}

names=DNS:nats-0.nats,DNS:nats-1.nats,DNS:nats-2.nats,DNS:nats-bots.botplane.svc
names+=,DNS:localhost,IP:127.0.0.1${NATS_HOST:+,DNS:$NATS_HOST}
# The authority's key is thrown away, so that it can admit no one else to the cluster.
certificate -subj "/CN=botplane NATS authority" -keyout "$draft/ca.key" -out "$draft/tls/ca.crt" \
    -addext basicConstraints=critical,CA:TRUE -addext keyUsage=critical,keyCertSign
certificate -subj /CN=nats -keyout "$draft/tls/tls.key" -out "$draft/tls/tls.crt" \
    -CA "$draft/tls/ca.crt" -CAkey "$draft/ca.key" -addext authorityKeyIdentifier=keyid \
    -addext "subjectAltName=$names" -addext extendedKeyUsage=serverAuth,clientAuth
chmod 644 "$draft"/tls/*.crt

mv "$draft/tls" "$draft/.env" .
echo "Wrote $PWD/.env and $PWD/tls/. Keep a copy of BOTPLANE_SECRET_KEY apart from your backups."
