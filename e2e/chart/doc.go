// Package chart tests the Helm chart and the compose file without a cluster or
// a container engine. It decodes what helm renders into the Kubernetes API
// types, and starts what the pods and services describe as real processes, with
// only their addresses and mount points moved to loopback and a temporary
// folder. It is a module of its own so that rejoin does not depend on Kubernetes.
//
// Run it with `make test-chart`, on Linux, with nginx and Prometheus installed.
package chart
