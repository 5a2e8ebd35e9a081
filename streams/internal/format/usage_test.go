package format

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"
)

func TestUsageIsBoundedKeepsTheHeaviestAndForgetsWhatHasExpired(t *testing.T) {
	var usage, stored Usage
	for i := range 5000 {
		usage.Add(fmt.Sprint(i, strings.Repeat("x", 200)), "", int64(100+i%2), int64(i)<<10)
	}
	usage.Add("heaviest", "ann", 101, 1<<40)
	data := usage.Encode()
	if err := json.Unmarshal(data, &stored); err != nil || len(data) > maxUsage || len(stored.Tenants) < 1000 {
		t.Fatalf("%d tenants in %d bytes (%v)", len(stored.Tenants), len(data), err)
	}
	stored.Expire(101)
	cells := Cells("heaviest", "ann")
	if user := min(stored.Users[cells[0]].Total(), stored.Users[cells[1]].Total()); stored.Tenants["heaviest"].Total() != 1<<40 || user < 1<<40 || user > 1<<40+1<<27 {
		t.Errorf("the heaviest holds %v, and its user %d", stored.Tenants["heaviest"], user)
	}
	if stored.Expire(102); len(stored.Tenants)+len(stored.Users) > 0 {
		t.Errorf("%d tenants are left", len(stored.Tenants))
	}
}
