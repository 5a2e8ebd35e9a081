// Package catalog finds runs: the index, threads, and the tickets of callers
// that wait. It knows nothing of leases.
//
// Package streams gives out Thread, Filter and Page under its own name, so what
// is exported on them is a promise to users.
package catalog
