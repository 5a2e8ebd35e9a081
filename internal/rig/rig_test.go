package rig

import (
	"bufio"
	"errors"
	"io"
	"net/http"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"
)

func newRig(t *testing.T) *Rig {
	t.Helper()
	r := New(Binaries{}, t.TempDir())
	t.Cleanup(func() { _ = r.Close() })
	return r
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestStreamGivesOnlyWholeEvents(t *testing.T) {
	const whole = "retry: 5\n\n: ping\nid: 1\nevent: a\ndata: x\ndata:  y\n\ndata:\n\n"
	want := []Event{{ID: "1", Name: "a", Data: "x\n y"}, {}}
	for tail, torn := range map[string]bool{"": false, ": ping\n": false, "id: 2\n": true, "data: z\n": true, "da": true} {
		s := NewStream(io.NopCloser(strings.NewReader(whole + tail)))
		var got []Event
		for event, err := s.Next(); err == nil; event, err = s.Next() {
			got = append(got, event)
		}
		if !slices.Equal(got, want) || s.Torn != torn {
			t.Errorf("ending in %q: got %q, torn %t", tail, got, s.Torn)
		}
	}
}

func TestCutLinkDropsAndRefusesConnectionsUntilRestored(t *testing.T) {
	r := newRig(t)
	url, err := r.Backend(func(c *Call) { c.Send("a"); <-c.Context().Done() })
	check(t, err)
	link, err := r.Link(strings.TrimPrefix(url, "http://"))
	check(t, err)
	client := NewClient("http://" + link.Addr)
	for range 2 {
		s, err := client.Open(t.Context(), http.MethodGet, "/", nil)
		check(t, err)
		_, err = s.Next()
		check(t, err)
		link.Cut()
		if _, err := s.Next(); err == nil || errors.Is(err, io.EOF) {
			t.Fatalf("read after the cut: %v, want a broken connection", err)
		}
		if _, err := client.Open(t.Context(), http.MethodGet, "/", nil); err == nil {
			t.Fatal("connected through a cut link")
		}
		link.Restore()
	}
}

func TestCloseReportsARaceInAChild(t *testing.T) {
	r := newRig(t)
	p := r.Command("racy", "echo", "WARNING: DATA RACE")
	check(t, p.Launch())
	check(t, p.Wait(t.Context()))
	if err := r.Close(); err == nil || !strings.Contains(err.Error(), "racy") {
		t.Fatalf("Close() = %v, want the report", err)
	}
}

func TestChildrenDieWithTheirParent(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("needs Linux's parent-death signal")
	}
	if dir := os.Getenv("RIG_PARENT_DIR"); dir != "" {
		// The child writes to our stdout, so that pipe closes only when both are gone.
		r := New(Binaries{}, dir)
		p := r.Command("child", "sh", "-c", `exec >/proc/$PPID/fd/1; echo started; exec sleep 60`)
		check(t, p.Launch())
		check(t, p.Wait(t.Context()))
		return
	}
	parent := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^"+t.Name()+"$")
	parent.Env = append(os.Environ(), "RIG_PARENT_DIR="+t.TempDir())
	out, in, err := os.Pipe()
	check(t, err)
	parent.Stdout = in
	check(t, parent.Start())
	check(t, in.Close())
	check(t, out.SetReadDeadline(time.Now().Add(30*time.Second)))
	if line, err := bufio.NewReader(out).ReadString('\n'); line != "started\n" {
		t.Fatalf("the child said %q, %v", line, err)
	}
	check(t, parent.Process.Kill())
	_ = parent.Wait()
	if _, err := io.ReadAll(out); err != nil {
		t.Fatalf("the child outlived its parent: %v", err)
	}
}
