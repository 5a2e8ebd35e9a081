apiVersion: v2
name: rejoin
description: Resumable HTTP streams for AI runs, on NATS JetStream
type: application
version: 0.1.0
appVersion: 0.1.0
# The gateway's preStop hook is a native sleep, since the image has no shell.
kubeVersion: ">=1.30.0-0"
keywords: [sse, streaming, nats, jetstream]
