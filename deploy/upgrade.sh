#!/usr/bin/env bash
# Restarts the Compose cluster's servers one at a time, with the image that ALLOT_IMAGE names.
# It needs `allot` on the PATH, and an operator's ALLOT_CREDENTIALS. Arguments go to Compose.
set -euo pipefail
compose=(docker compose)
"${compose[@]}" version >/dev/null 2>&1 || compose=(docker-compose)
compose+=(-f "$(dirname "$0")/compose.yaml" "$@")

# Waits until the router at a port finds that every shard serves, and every replica leads or follows.
until_whole() {
    local status deadline=$((SECONDS + 600))
    until status=$(allot status --json --endpoint "127.0.0.1:$1" 2>/dev/null) &&
        ! grep '"role"' <<<"$status" | grep -vE 'leader|follower' >/dev/null; do
        if ((SECONDS > deadline)); then
            allot status --endpoint "127.0.0.1:$1" >&2 || true
            echo "the cluster is not whole, so no further server is restarted" >&2
            exit 1
        fi
        sleep 0.5
    done
}

ports=("${ALLOT_PORT_A:-7400}" "${ALLOT_PORT_B:-7401}")
until_whole "${ports[0]}"
for role in shard router; do
    for service in $("${compose[@]}" config --services | grep "^$role" | sort); do
        # Compose 1 cannot replace a container under recent versions of Docker. Its volume is kept.
        "${compose[@]}" rm --stop --force "$service"
        "${compose[@]}" up --detach --no-deps "$service"
        for port in "${ports[@]}"; do until_whole "$port"; done
    done
done
