#!/usr/bin/env bash
# Make a private certificate authority and the certificates for mutual TLS in a Dask cluster.
#
#   make-certificates.sh DIR [DAYS]
#
# DIR must be new or empty. It gets ca.pem, then ROLE.pem and ROLE.key for the scheduler, the
# workers and the clients, and dask.env, which turns TLS on in any shell that sources it.
set -euo pipefail

fail() {
    echo "make-certificates.sh: $*" >&2
    exit 2
}

[[ $# -ge 1 && $# -le 2 && $1 != -* ]] || fail "usage: make-certificates.sh DIR [DAYS]"
days=${2:-365}
[[ $days =~ ^[1-9][0-9]*$ ]] || fail "DAYS must be a positive whole number, not '$days'."
command -v openssl >/dev/null || fail "openssl is not installed."
if [[ -e $1 ]] && [[ ! -d $1 || -n $(ls -A -- "$1") ]]; then
    fail "'$1' exists and is not an empty folder. Nothing is overwritten: name a new folder."
fi

umask 077
mkdir -p -- "$1"
CDPATH='' cd -- "$1"
# The authority's key goes with this folder, so that nobody can sign further certificates.
scratch=$(mktemp -d signing.XXXXXX)
trap 'rm -rf -- "$scratch"' EXIT

cat >"$scratch/openssl.cnf" <<'CONFIG'
[req]
distinguished_name = name
[name]
[authority]
basicConstraints = critical, CA:true, pathlen:0
keyUsage = critical, keyCertSign
subjectKeyIdentifier = hash
[member]
basicConstraints = critical, CA:false
keyUsage = critical, digitalSignature
extendedKeyUsage = serverAuth, clientAuth
subjectKeyIdentifier = hash
authorityKeyIdentifier = keyid
CONFIG

openssl_quietly() {
    openssl "$@" 2>"$scratch/errors" || fail "openssl $1 failed: $(<"$scratch/errors")"
}

new_key=(-config "$scratch/openssl.cnf" -newkey rsa:2048 -nodes)
openssl_quietly req -x509 "${new_key[@]}" -extensions authority -days "$days" \
    -subj "/CN=mssm-dist authority $(openssl rand -hex 4)" -keyout "$scratch/ca.key" -out ca.pem

# Dask checks who signed a certificate and not its host name, so these serve on any machine.
for role in scheduler worker client; do
    openssl_quietly req -new "${new_key[@]}" -subj "/CN=mssm-dist $role" \
        -keyout "$role.key" -out "$scratch/$role.csr"
    openssl_quietly x509 -req -in "$scratch/$role.csr" -CA ca.pem -CAkey "$scratch/ca.key" \
        -set_serial "0x$(openssl rand -hex 16)" -days "$days" \
        -extfile "$scratch/openssl.cnf" -extensions member -out "$role.pem"
done

setting() {
    printf 'export DASK_DISTRIBUTED__COMM__%s=%q\n' "$1" "$2"
}

{
    setting REQUIRE_ENCRYPTION True
    setting DEFAULT_SCHEME tls
    setting TLS__CA_FILE "$PWD/ca.pem"
    for role in SCHEDULER WORKER CLIENT; do
        name=$(tr '[:upper:]' '[:lower:]' <<<"$role")
        setting "TLS__${role}__CERT" "$PWD/$name.pem"
        setting "TLS__${role}__KEY" "$PWD/$name.key"
    done
} >dask.env

printf 'The certificates are valid for %s days. Use them with: source %q\n' "$days" "$PWD/dask.env"
