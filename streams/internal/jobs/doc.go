// Package jobs decides who does a run: queues, leases, the sweep for overdue
// runs, and notices of ends. It knows nothing of reading.
//
// The lease model:
//
//   - Every unfinished run has a job. The job's ack wait is the lease, and the
//     owner renews it three times in that span.
//   - A lapsed lease only offers the job again. Whoever gets it first asks on the
//     control subject whether the owner lives, and leaves it alone if so.
//   - Ownership changes with an attempt record in the log. From then on the old
//     owner's appends are refused, whatever it believes.
//   - A draining owner writes a handover record after a checkpoint and returns
//     the job. The next owner asks nobody, rewinds nothing and uses up no attempt.
//   - The job is removed only after the end is stored.
//
// Package streams gives out Queue, Job, Notice and QueueHealth under its own
// name, so what is exported on them is a promise to users.
package jobs
