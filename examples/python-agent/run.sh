#!/usr/bin/env bash
# Asks the agent a question through rejoin, and kills it and restarts it while it answers.
set -euo pipefail
cd "$(dirname "$0")/../.."
here=examples/python-agent venv=bin/agent-venv port=${AGENT_PORT:-8001}
export REJOIN_LISTEN=${REJOIN_LISTEN:-127.0.0.1:8789}

go build -o bin/rejoin ./cmd/rejoin
python3 -m venv $venv
$venv/bin/pip install --quiet --disable-pip-version-check ./python --requirement $here/requirements.txt

data=$(mktemp -d)
trap 'kill $(jobs -p) 2>/dev/null; wait; rm -rf "$data"' EXIT
start_agent() {
	$venv/bin/uvicorn --app-dir $here --port "$port" --log-level warning agent:app >>"$data/agent.log" &
	agent=$!
}
await() { curl --silent --fail --output /dev/null --retry 60 --retry-delay 1 --retry-all-errors "$1"; }

start_agent
bin/rejoin serve --data-dir "$data" --nats-listen 127.0.0.1:0 --log-level error --backend "agent=http://127.0.0.1:$port/chat" &
await "http://127.0.0.1:$port/docs"
await "http://$REJOIN_LISTEN/readyz"

curl --silent --show-error --fail --output /dev/null "http://$REJOIN_LISTEN/v1/runs" --data '{"id": "weather", "backend": "agent", "body": {
  "id": "chat", "trigger": "submit-message", "messages": [{"id": "1", "role": "user", "parts": [{"type": "text", "text": "Oslo Lima Cairo Perth Quito"}]}]}}'
bin/rejoin runs tail --text weather &
reader=$!
sleep 1.6
echo " [kill -9]"
disown $agent
kill -9 $agent
start_agent
wait $reader

echo
cat "$data/agent.log"
echo
bin/rejoin runs show weather
