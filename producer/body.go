package producer

import (
	"bytes"
	"errors"
	"io"
	"net/http"
	"sync"
)

// requestBody is the body of a call to a backend. net/http holds a request for as long as its
// reply streams, and a chat's history is far larger than all else that a run holds.
type requestBody struct {
	mu   sync.Mutex
	data []byte
}

func attach(req *http.Request, data []byte) *requestBody {
	b := &requestBody{data: data}
	if len(data) > 0 {
		req.ContentLength, req.GetBody = int64(len(data)), b.open
		req.Body, _ = b.open()
	}
	return b
}

func (b *requestBody) open() (io.ReadCloser, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.data == nil {
		return nil, errors.New("the request has been sent")
	}
	return &bodyReader{rest: bytes.NewReader(b.data)}, nil
}

// release is called once the request cannot be sent again. One that is still being sent goes on.
func (b *requestBody) release() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.data = nil
}

type bodyReader struct{ rest *bytes.Reader }

func (r *bodyReader) Read(p []byte) (int, error) {
	n, err := r.rest.Read(p)
	if r.rest.Len() == 0 {
		r.rest.Reset(nil)
	}
	return n, err
}

func (*bodyReader) Close() error { return nil }
