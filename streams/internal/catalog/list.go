package catalog

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strconv"

	"golang.org/x/sync/errgroup"

	"github.com/rejoin-stream/rejoin/streams/internal/format"
	"github.com/rejoin-stream/rejoin/streams/internal/jet"
)

// maxScanned bounds the runs that one call to List reads.
const maxScanned = 1000

// Filter selects runs. Zero fields select all.
type Filter struct {
	Thread string
	Status format.Status
	// Limit is the most runs in the page. The default is 50.
	Limit int
	// Cursor is the Next of the page before, from the same filter.
	Cursor string
	// EveryTenant lists all tenants' runs, and not only the scope's. It does not go with Thread.
	EveryTenant bool
}

// Page is some runs, newest first. It may be short and still have a Next.
type Page struct {
	Runs []*format.Run
	// Next is empty on the last page.
	Next string
}

// List reads a page of runs. Its cost follows the page, not the store.
func (c *Catalog) List(ctx context.Context, scope format.Scope, f Filter) (Page, error) {
	tenant := format.Token(scope.Tenant)
	if f.EveryTenant {
		tenant = "*"
	}
	scan := backScan{catalog: c, stream: format.IndexStream, filter: "rejoin.index." + tenant + ".*"}
	switch {
	case f.Thread != "" && f.EveryTenant:
		return Page{}, fmt.Errorf("%w: a thread is one tenant's, so name that", format.ErrInvalid)
	case f.Thread != "":
		if err := format.CheckID("thread id", f.Thread); err != nil {
			return Page{}, err
		}
		scan.stream, scan.filter = format.ThreadStream, format.ThreadSubject(scope.Tenant, f.Thread)
	case scope.User != "":
		scan.filter = "rejoin.index." + tenant + "." + format.Token(scope.User)
	case f.Status == format.Queued || f.Status == format.Running:
		scan.stream, scan.filter = format.JobStream, "rejoin.job.*."+tenant
	}
	if err := scan.seek(ctx, f.Cursor); err != nil {
		return Page{}, err
	}
	limit := cmp.Or(f.Limit, 50)
	var page Page
	for scanned := 0; scanned < maxScanned; {
		// One more than fits shows whether there is another page.
		entries, err := scan.next(ctx, max(limit-len(page.Runs)+1, scanned/2))
		if err != nil {
			return Page{}, err
		}
		if len(entries) == 0 {
			return Page{Runs: page.Runs}, nil
		}
		scanned += len(entries)
		runs, err := c.resolveAll(ctx, scope, scan.stream, entries)
		if err != nil {
			return Page{}, err
		}
		for i, run := range runs {
			if run != nil && (f.Status == "" || run.Status == f.Status) {
				if len(page.Runs) == limit {
					return page, nil
				}
				page.Runs = append(page.Runs, run.Public())
			}
			page.Next = strconv.FormatUint(entries[i].Seq, 10)
		}
	}
	return page, nil
}

func (c *Catalog) resolveAll(ctx context.Context, scope format.Scope, stream string, entries []*format.Entry) ([]*format.Snapshot, error) {
	runs := make([]*format.Snapshot, len(entries))
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(8)
	for i, e := range entries {
		group.Go(func() error {
			run, err := c.Resolve(ctx, format.Scope{Tenant: cmp.Or(e.Tenant, scope.Tenant), User: scope.User}, stream, e)
			runs[i] = run.Bare()
			return err
		})
	}
	return runs, group.Wait()
}

// backScan reads a subject's entries backwards. JetStream only searches
// forwards, so it reads windows, widening them while they come up empty.
type backScan struct {
	catalog        *Catalog
	stream, filter string
	before         uint64 // everything from here on has been returned
}

func (b *backScan) seek(ctx context.Context, cursor string) (err error) {
	if cursor != "" {
		if b.before, err = strconv.ParseUint(cursor, 10, 63); err != nil {
			return fmt.Errorf("%w: %.40q is not a page cursor; send the next_cursor of the page before", format.ErrBadCursor, cursor)
		}
		return nil
	}
	last, err := b.catalog.Entry(ctx, b.stream, jet.Query{Last: b.filter})
	if last != nil {
		b.before = last.Seq + 1
	}
	return err
}

// next returns up to want entries, newest first, and none only when none are left.
func (b *backScan) next(ctx context.Context, want int) ([]*format.Entry, error) {
	for width := uint64(want); b.before > 1; width *= 4 {
		from := b.before - min(width, b.before-1)
		var found []*format.Entry
		for at := from; at < b.before; {
			e, err := b.catalog.Entry(ctx, b.stream, jet.Query{Seq: at, Next: b.filter})
			if err != nil {
				return nil, err
			}
			if e == nil || e.Seq >= b.before {
				break
			}
			at, found = e.Seq+1, append(found, e)
			if len(found) > want { // too dense: keep to the later half of what is left
				from = e.Seq + (b.before-e.Seq)/2
				at, found = from, nil
			}
		}
		b.before = from
		if len(found) > 0 {
			slices.Reverse(found)
			return found, nil
		}
	}
	return nil, nil
}
