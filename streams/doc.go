// Package streams keeps runs in NATS JetStream, and is the only code in rejoin
// that speaks NATS.
//
// A run is one subject. Every append names the subject's last sequence, so a
// run has one order, no duplicates, one writer at a time and exactly one end.
// A [Reader] yields each stored event after its cursor once and in that order,
// whatever is lost on the way, and never one that JetStream has not accepted.
//
// Programs that do runs need only [Open]; see package producer.
package streams
