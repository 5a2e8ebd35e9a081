//go:build !linux

package rig

import (
	"errors"
	"syscall"
)

// Only Linux can tie a child to its parent. Elsewhere children stay in the
// parent's process group, so Ctrl-C reaches them.
func dieWithParent() *syscall.SysProcAttr { return nil }

// FreeAddr returns a loopback HOST:PORT that was free a moment ago.
func (r *Rig) FreeAddr() (string, error) {
	listener, err := listen()
	if err != nil {
		return "", err
	}
	return listener.Addr().String(), listener.Close()
}

// FailWrites needs Linux.
func (p *Process) FailWrites() (restore func(), err error) { return nil, errors.ErrUnsupported }

// FailOpens needs Linux.
func (p *Process) FailOpens() (restore func(), err error) { return nil, errors.ErrUnsupported }
