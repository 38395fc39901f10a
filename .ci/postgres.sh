# Sourced: starts a throwaway PostgreSQL on loopback, exports CALMONITOR_TEST_POSTGRES, and defines stop_postgres.
if ! ls /usr/lib/postgresql/*/bin/initdb >/dev/null 2>&1; then
    install_packages postgresql
fi
postgres_bin=$(ls -d /usr/lib/postgresql/*/bin | sort -V | tail -n 1)
postgres_data=$(mktemp -d)
postgres_port=$(python3 -c 'import socket; s = socket.socket(); s.bind(("127.0.0.1", 0)); print(s.getsockname()[1])')

# PostgreSQL refuses to run as root.
as_postgres() {
    if [ "$(id -u)" = 0 ]; then (cd / && runuser -u postgres -- "$@"); else "$@"; fi
}
stop_postgres() {
    as_postgres "$postgres_bin/pg_ctl" -D "$postgres_data" -m immediate stop >/dev/null || true
    rm -rf "$postgres_data"
}

[ "$(id -u)" != 0 ] || chown postgres "$postgres_data"
as_postgres "$postgres_bin/initdb" -D "$postgres_data" -U calmonitor -A trust -E UTF8 --locale C --no-sync >/dev/null
as_postgres "$postgres_bin/pg_ctl" -D "$postgres_data" -l "$postgres_data/log" -w start \
    -o "-c listen_addresses=127.0.0.1 -p $postgres_port -k $postgres_data -c fsync=off" >/dev/null
export CALMONITOR_TEST_POSTGRES="postgresql://calmonitor@127.0.0.1:$postgres_port/postgres"
export PATH="$postgres_bin:$PATH"
