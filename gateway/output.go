package gateway

import (
	"bufio"
	"io"
	"net/http"
	"sync"
	"time"
)

const (
	// maxWrite is the most that must get through within one write timeout.
	maxWrite = 256 << 10
	// outputBuffer gathers a batch of records into few system calls.
	outputBuffer = 32 << 10
)

// deadlined writes with a timeout for each write, never for the whole response.
type deadlined struct {
	dst         io.Writer
	setDeadline func(time.Time) error
	timeout     time.Duration
	deadline    time.Time
}

func (d *deadlined) Write(p []byte) (written int, err error) {
	for written < len(p) && err == nil {
		d.extend()
		var n int
		n, err = d.dst.Write(p[written:min(len(p), written+maxWrite)])
		written += n
	}
	return written, err
}

func (d *deadlined) extend() {
	// Moving a deadline costs a timer, so each is set a little late and serves many writes.
	if time.Until(d.deadline) < d.timeout {
		d.deadline = time.Now().Add(d.timeout + d.timeout/16)
		_ = d.setDeadline(d.deadline) // fails only on a closed connection, which the write reports
	}
}

func (d *deadlined) clear() {
	d.deadline = time.Time{}
	_ = d.setDeadline(d.deadline)
}

type timedWriter struct {
	http.ResponseWriter
	out deadlined
}

func (w *timedWriter) Write(p []byte) (int, error) { return w.out.Write(p) }

// output buffers a stream's writes. It holds a buffer only between a write and
// the next flush, so an idle reader has none.
type output struct {
	deadlined
	buffers *sync.Pool
	buffer  *bufio.Writer
}

func newBufferPool() *sync.Pool {
	return &sync.Pool{New: func() any { return bufio.NewWriterSize(nil, outputBuffer) }}
}

func (o *output) buffered() *bufio.Writer {
	if o.buffer == nil {
		o.buffer, _ = o.buffers.Get().(*bufio.Writer)
		o.buffer.Reset(&o.deadlined)
	}
	return o.buffer
}

// room is an empty slice to append the next write to, which then needs no copy.
func (o *output) room() []byte { return o.buffered().AvailableBuffer() }

func (o *output) write(p []byte) error {
	_, err := o.buffered().Write(p)
	return err
}

func (o *output) flush() error {
	if o.buffer == nil {
		return nil
	}
	err := o.buffer.Flush()
	o.buffer.Reset(nil)
	o.buffers.Put(o.buffer)
	o.buffer = nil
	return err
}
