package rig

import (
	"errors"
	"fmt"
	"syscall"

	"golang.org/x/sys/unix"
)

func dieWithParent() *syscall.SysProcAttr {
	return &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
}

// FreeAddr returns a free loopback HOST:PORT that stays this rig's until Close.
//
// A socket that is bound but not listening keeps the kernel from giving the port
// to anyone who asks for a free one, while a Go server that names the port can
// still listen there. So a killed process always gets its address back.
func (r *Rig) FreeAddr() (string, error) {
	fd, err := syscall.Socket(syscall.AF_INET, syscall.SOCK_STREAM|syscall.SOCK_CLOEXEC, 0)
	if err != nil {
		return "", fmt.Errorf("reserve a port: %w", err)
	}
	r.onClose(func() { _ = syscall.Close(fd) })
	bindErr := syscall.Bind(fd, &syscall.SockaddrInet4{Addr: [4]byte{127, 0, 0, 1}})
	reuseErr := syscall.SetsockoptInt(fd, syscall.SOL_SOCKET, syscall.SO_REUSEADDR, 1)
	name, nameErr := syscall.Getsockname(fd)
	bound, ok := name.(*syscall.SockaddrInet4)
	if err := errors.Join(bindErr, reuseErr, nameErr); err != nil || !ok {
		return "", fmt.Errorf("reserve a port: %w", err)
	}
	return fmt.Sprintf("127.0.0.1:%d", bound.Port), nil
}

// FailWrites makes every write of the process to a file fail, as on a broken disk, until restore.
func (p *Process) FailWrites() (restore func(), err error) {
	return p.limit(unix.RLIMIT_FSIZE, 0)
}

// FailOpens leaves the process no file descriptor to open, until restore.
func (p *Process) FailOpens() (restore func(), err error) { return p.limit(unix.RLIMIT_NOFILE, 0) }

func (p *Process) limit(resource int, to uint64) (restore func(), err error) {
	pid, old := p.PID(), new(unix.Rlimit)
	if err := unix.Prlimit(pid, resource, nil, old); err != nil {
		return nil, err
	}
	return func() {
		if p.Running() && p.PID() == pid {
			_ = unix.Prlimit(pid, resource, old, nil) // fails only if it has just ended
		}
	}, unix.Prlimit(pid, resource, &unix.Rlimit{Cur: to, Max: old.Max}, nil)
}
