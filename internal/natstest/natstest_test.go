package natstest_test

import (
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"go.uber.org/goleak"

	"github.com/rejoin-stream/rejoin/internal/natstest"
)

func TestAClusterThatStopsJustAfterMakingStreamsLeavesNothingRunning(t *testing.T) {
	t.Cleanup(func() { goleak.VerifyNone(t) })
	nc, err := nats.Connect(natstest.Cluster(t).URL())
	if err != nil {
		t.Fatal(err)
	}
	defer nc.Close()
	js, err := jetstream.New(nc)
	if err != nil {
		t.Fatal(err)
	}
	// The first reply comes while the nodes are still making the other streams.
	var creating sync.WaitGroup
	first := make(chan error, 20)
	for i := range cap(first) {
		creating.Go(func() {
			_, err := js.CreateStream(t.Context(), jetstream.StreamConfig{Name: fmt.Sprint("S", i), Replicas: 3})
			first <- err
		})
	}
	if err := <-first; err != nil {
		t.Error(err)
	}
	nc.Close()
	creating.Wait()
}

func TestAClusterThatStopsWhileANodeRecoversLeavesNothingRunning(t *testing.T) {
	t.Cleanup(func() { goleak.VerifyNone(t) })
	servers := natstest.Cluster(t)
	nc, err := nats.Connect(servers.URL())
	if err != nil {
		t.Fatal(err)
	}
	defer nc.Close()
	js, err := jetstream.New(nc)
	for i := 0; i < 12 && err == nil; i++ {
		_, err = js.CreateStream(t.Context(), jetstream.StreamConfig{Name: fmt.Sprint("S", i), Replicas: 3})
	}
	if err != nil {
		t.Fatal(err)
	}
	nc.Close()
	servers.Stop(0)
	servers.Start(0)
	for !servers.HasRaftGroup(0) {
		time.Sleep(time.Millisecond)
	}
}
