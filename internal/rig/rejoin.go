package rig

import (
	"context"
	"slices"
	"time"
)

// Secret is the --secret of every rejoin process that the rig starts.
const Secret = "a-secret-for-loopback-tests-only-0123456789"

// Server is a rejoin process and a client for it.
type Server struct {
	*Process
	*Client
	// NATSURL is the address of the embedded server, if there is one.
	NATSURL string
}

// Rejoin prepares `rejoin COMMAND ARGS...` (serve, gateway or producer) without
// starting it. It adds --listen and --secret, and --nats-listen to a serve that
// has no --nats. The addresses and the data directory survive restarts.
func (r *Rig) Rejoin(name, command string, args ...string) (*Server, error) {
	addr, err := r.FreeAddr()
	if err != nil {
		return nil, err
	}
	s := &Server{Client: NewClient("http://" + addr)}
	r.onClose(s.HTTP.CloseIdleConnections)
	own := []string{command, "--listen", addr}
	if !slices.Contains(args, "--secret") {
		own = append(own, "--secret", Secret)
	}
	if command == "serve" && !slices.Contains(args, "--nats") {
		natsAddr, err := r.FreeAddr()
		if err != nil {
			return nil, err
		}
		s.NATSURL = "nats://" + natsAddr
		own = append(own, "--nats-listen", natsAddr)
	}
	s.Process = r.Command(name, r.Binaries.Rejoin, append(own, args...)...)
	s.ready = func(ctx context.Context) error { return s.probe(ctx, "/readyz") }
	return s, nil
}

// StartRejoin is Rejoin followed by Start.
func (r *Rig) StartRejoin(ctx context.Context, name, command string, args ...string) (*Server, error) {
	s, err := r.Rejoin(name, command, args...)
	if err != nil {
		return nil, err
	}
	return s, s.Start(ctx)
}

func (c *Client) probe(ctx context.Context, path string) error {
	ctx, cancel := context.WithTimeout(ctx, 5*time.Second)
	defer cancel()
	return c.Get(ctx, path, nil)
}
