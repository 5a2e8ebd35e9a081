// Package runlog appends, follows, catches up on, packs and archives the records of one
// run. It knows nothing of jobs or threads.
//
// Package streams gives out Writer, Reader, Batch, Progress and Milestone under
// its own name, so what is exported on them is a promise to users.
package runlog
