// Package layout decides which streams exist, how much room they have and
// whether they can store, and migrates them. It knows nothing of runs.
package layout
