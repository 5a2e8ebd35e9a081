// Package jet talks to JetStream: it connects, retries, reads from leaders and
// makes fenced writes. It knows nothing of runs.
package jet
