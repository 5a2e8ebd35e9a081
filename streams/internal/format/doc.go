// Package format turns runs into bytes and back: record headers, events,
// cursors, subjects, segments and sealing. It does no I/O. docs/formats.md
// describes the bytes.
//
// Package streams gives out some of these types under its own name, so what is
// exported on Cursor, Record, Run, End, Scope and Limits is a promise to users.
// The layers of the store use Stored, Snapshot and functions instead.
package format
