package layout_test

import (
	"errors"
	"testing"
	"time"

	"github.com/rejoin-stream/rejoin/internal/natstest"
	"github.com/rejoin-stream/rejoin/streams/internal/format"
	"github.com/rejoin-stream/rejoin/streams/internal/jet"
	"github.com/rejoin-stream/rejoin/streams/internal/layout"
	"github.com/rejoin-stream/rejoin/streams/internal/storetest"
)

func TestAProcessKnowsWhoHasJustFilledTheStoreThroughAnother(t *testing.T) {
	servers := natstest.Single(t)
	process := func(user string) (store func(size int) error) {
		conn := storetest.Connect(t, servers.URL())
		s := storetest.Must(layout.Open(t.Context(), conn, layout.Settings{Shards: 1, MaxStore: 16 << 20}))(t)
		who, r := format.Account{Tenant: "acme", User: user, Since: time.Now()}, format.NewRef(1, "acme", user)
		return func(size int) error {
			err := s.Admit(t.Context(), r.Stream(), layout.Events(), who, size)
			if err == nil {
				_, err = conn.Put(t.Context(), jet.Once, r.Subject, "", make([]byte, size))
				s.Count(who, int64(size))
			}
			return err
		}
	}
	greedy, light := process("ann"), process("bob")
	storetest.OK(t, light(100))
	var err error
	for err == nil {
		err = greedy(16 << 10)
	}
	if !errors.Is(err, jet.ErrFull) {
		t.Fatal(err)
	}
	// Once its figures are a tenth of a second old, a refusal has the process measure the store again.
	time.Sleep(150 * time.Millisecond)
	if err := light(16 << 20); !errors.Is(err, jet.ErrFull) {
		t.Fatal(err)
	}
	storetest.OK(t, light(64<<10))
}
