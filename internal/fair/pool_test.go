package fair

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

var ann, bob, beta = Party{"acme", "ann"}, Party{"acme", "bob"}, Party{Tenant: "beta"}

// grab takes n at a time until it is refused.
func grab(p *Pool, who Party, n int64) (holds []*Hold, refusal error) {
	for refusal == nil {
		h := p.Hold(who)
		if refusal = h.Resize(n); refusal == nil {
			holds = append(holds, &h)
		}
	}
	return holds, refusal
}

func TestATenantThatIsAloneMayUseEverything(t *testing.T) {
	if holds, err := grab(NewPool("room", 64), beta, 1); len(holds) != 64 || !errors.Is(err, ErrBusy) {
		t.Errorf("it got %d: %v", len(holds), err)
	}
}

func TestTheHeaviestIsRefusedFirstAndLeavesRoomForItsTenantAndOthers(t *testing.T) {
	for _, most := range []int{8, 16, 100, 5000} {
		p := NewPool("room", most)
		held, err := grab(p, ann, 1)
		if len(held) < most*3/4 || !strings.Contains(err.Error(), "this user holds") {
			t.Errorf("of %d, ann got %d: %v", most, len(held), err)
		}
		for i := range most { // a tenant that makes users up
			_, _ = grab(p, Party{"acme", fmt.Sprint(i)}, 1)
			if i == 0 && p.Used() == int64(len(held)) {
				t.Errorf("of %d, a second user got nothing", most)
			}
		}
		if held, err := grab(p, beta, 1); len(held) == 0 || p.Used() > int64(most) {
			t.Errorf("of %d, another tenant got %d, and %d are used: %v", most, len(held), p.Used(), err)
		}
	}
}

func TestALargeTenantThatIsNotTheHeaviestGoesOn(t *testing.T) {
	p := NewMemory(1000)
	large := p.Hold(beta)
	_ = large.Resize(200)
	_, _ = grab(p, ann, 10)
	if err := large.Resize(280); err != nil {
		t.Error(err)
	}
}

func TestWhoHoldsLeastIsServedFirstAndThenWhoCameFirst(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := newPool("room", 4, 0, 1)
		held, _ := grab(p, ann, 1)
		served := make(chan string, 4)
		for name, w := range map[string]struct {
			who Party
			age time.Duration
		}{"ann's newer": {ann, 8}, "ann's older": {ann, 9}, "bob's": {bob, 1}, "beta's": {beta, 0}} {
			go func() {
				if h := p.Hold(w.who); h.Wait(t.Context(), 1, time.Now().Add(-w.age), time.Hour) == nil {
					served <- name
				}
			}()
		}
		var order []string
		for _, h := range held {
			synctest.Wait()
			h.Release()
			order = append(order, <-served)
		}
		if want := []string{"beta's", "bob's", "ann's older", "ann's newer"}; !slices.Equal(order, want) {
			t.Errorf("got %q", order)
		}
	})
}

func TestSmallNeedsOfTheHeaviestDoNotStarveALargerOne(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := NewMemory(1000)
		held, _ := grab(p, ann, 10)
		large := p.Hold(beta)
		done := make(chan error)
		go func() { done <- large.Wait(t.Context(), 300, time.Now(), time.Hour) }()
		synctest.Wait()
		for _, h := range held[:30] {
			h.Release()
			_, _ = grab(p, ann, 10)
		}
		if err := <-done; err != nil {
			t.Error(err)
		}
	})
}

func TestOnlySoManyMayWait(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := NewPool("room", 1)
		_, _ = grab(p, ann, 1)
		var waiting sync.WaitGroup
		for range 2 * maxLine {
			waiting.Go(func() {
				if h := p.Hold(ann); !errors.Is(h.Wait(t.Context(), 1, time.Now(), time.Second), ErrBusy) {
					t.Error("one was served")
				}
			})
		}
		synctest.Wait()
		if p.mu.Lock(); p.waiting != maxLine {
			t.Errorf("%d wait", p.waiting)
		}
		p.mu.Unlock()
		if waiting.Wait(); p.Crowded() {
			t.Error("some still wait")
		}
	})
}

func TestAPoolIsNeverPassedAndKeepsNothingOfThoseWhoLeft(t *testing.T) {
	p := NewMemory(1000)
	var all sync.WaitGroup
	for seed := range uint64(16) {
		all.Go(func() {
			random := rand.New(rand.NewPCG(seed, 1))
			h := p.Hold(Party{fmt.Sprint(seed % 3), fmt.Sprint(seed % 5)})
			defer h.Release()
			for range 200 {
				if _ = h.Wait(t.Context(), random.Int64N(1<<random.IntN(12)), time.Now(), 100*time.Microsecond); p.Used() > 1000 {
					t.Errorf("%d are used", p.Used())
				}
			}
		})
	}
	if all.Wait(); p.used != 0 || len(p.users)+len(p.tenants)+len(p.lines)+p.waiting != 0 {
		t.Errorf("left: %d, %v, %v, %v", p.used, p.users, p.tenants, p.lines)
	}
}
