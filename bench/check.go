package main

import (
	"errors"
	"fmt"
	"sync/atomic"
	"time"
)

var (
	errDamaged  = errors.New("damaged event")
	errForeign  = errors.New("event of another run")
	errRepeated = errors.New("event repeated or late")
	errSkipped  = errors.New("event lost or overtaken")
	errMissing  = errors.New("events never arrived")
	errInvented = errors.New("more events than were sent")
)

// A checker holds one reader to its run: every event once, in order, unchanged.
type checker struct {
	script *script
	run    int64
	seen   atomic.Int64
}

// accept checks the next event and returns the time at which it was sent.
func (c *checker) accept(data []byte) (time.Duration, error) {
	if len(data) != eventSize {
		return 0, fmt.Errorf("run %d: %w: %.200q", c.run, errDamaged, data)
	}
	run, seq := digits(data[runAt:runEnd]), digits(data[seqAt:seqEnd])
	stamp := time.Duration(digits(data[stampAt:stampEnd])) * time.Microsecond
	switch want := c.seen.Load(); {
	case run < 0 || seq < 0 || !c.script.intact(data, run, seq, stamp):
		return 0, fmt.Errorf("run %d: %w: %q", c.run, errDamaged, data)
	case run != c.run:
		return 0, fmt.Errorf("run %d: %w: %d", c.run, errForeign, run)
	case seq < want:
		return 0, fmt.Errorf("run %d: %w: got %d, want %d", c.run, errRepeated, seq, want)
	case seq > want:
		return 0, fmt.Errorf("run %d: %w: got %d, want %d", c.run, errSkipped, seq, want)
	}
	c.seen.Add(1)
	return stamp, nil
}

// complete catches what accept cannot: a loss at the very end.
func (c *checker) complete(sent int64) error {
	switch seen := c.seen.Load(); {
	case seen < sent:
		return fmt.Errorf("run %d: %w: got %d of %d", c.run, errMissing, seen, sent)
	case seen > sent:
		return fmt.Errorf("run %d: %w: got %d of %d", c.run, errInvented, seen, sent)
	}
	return nil
}

// faulty tells a verdict of accept from trouble with the connection.
func faulty(err error) bool {
	return errors.Is(err, errDamaged) || errors.Is(err, errForeign) || errors.Is(err, errRepeated) || errors.Is(err, errSkipped)
}
