package streams

import (
	"context"
	"errors"
	"fmt"

	"golang.org/x/sync/errgroup"
)

// maxErased is about how many runs one call of Erase deletes.
const maxErased = 200

// Erase deletes the runs of the scope's user, or of a thread, or of both together, and the notices of
// their ends that are still to be handled. It returns how many, and more if it must be called again.
func (s *Store) Erase(ctx context.Context, scope Scope, thread string) (deleted int, more bool, err error) {
	if scope.User == "" && thread == "" {
		return 0, false, fmt.Errorf("%w: name the user or the thread whose runs are to be erased", ErrInvalid)
	}
	ids := map[string]bool{}
	for filter := (Filter{Thread: thread, Limit: 200}); err == nil && !more; {
		var page Page
		if page, err = s.List(ctx, scope, filter); err != nil {
			break
		}
		var deleting errgroup.Group
		deleting.SetLimit(8)
		for _, run := range page.Runs {
			ids[run.ID] = true
			deleting.Go(func() error { return s.erase(ctx, scope, run) })
		}
		if err, filter.Cursor = deleting.Wait(), page.Next; page.Next == "" {
			break
		}
		more = len(ids) >= maxErased
	}
	if err == nil {
		err = s.jobs.DropNotices(ctx, scope, thread, ids)
	}
	if err == nil && thread == "" {
		err = s.catalog.DropTickets(ctx, scope)
	}
	return len(ids), more, err
}

func (s *Store) erase(ctx context.Context, scope Scope, run *Run) error {
	err := s.catalog.Undismiss(ctx, run)
	if err == nil {
		err = s.Delete(ctx, scope, run.ID)
	}
	if errors.Is(err, ErrNotFound) {
		return nil
	}
	return err
}
