package format

import (
	"crypto/sha256"
	"maps"
	"slices"
	"time"
)

// UsageSubject, in the stream of blobs, has the one [Usage] that all processes share.
const UsageSubject = "rejoin.blob.usage"

// MessageOverhead stands for a message's subject, headers and framing.
const MessageOverhead = 400

// Account is whom the bytes of one run count against.
type Account struct {
	Tenant, User string
	// Since is when the run began. Its bytes are forgotten a retention later, and without it are not counted.
	Since time.Time
	// Cap is the most that the tenant may store, or 0.
	Cap int64
}

// Account is whom the run counts against.
func (r *Snapshot) Account() Account {
	if r.First.Term == 0 { // format 1 counted nothing, so nothing may be taken off
		return Account{Tenant: r.Tenant, User: r.Owner}
	}
	return Account{r.Tenant, r.Owner, r.CreatedAt, r.Start.TenantCap}
}

// Weight is about what the run's records take in the log. It follows from the first
// and the last alone, so what was counted as they came can be taken off when they go.
func (r *Snapshot) Weight() int64 {
	return r.Last.State.Weight() + int64(MessageOverhead+len(r.Metadata)+len(r.Expect)+len(r.Start.Request.Inline))
}

// Weight is about what the records up to this one take.
func (st *State) Weight() int64 {
	weight := st.Size + 6*st.Events + MessageOverhead*st.N
	if st.Kind == KindPart {
		weight += (st.Parts + 1) * MaxPart
	}
	return int64(weight)
}

// Usage is the bytes that each tenant and user has stored, by the Unix time around which their runs began.
type Usage struct {
	Tenants map[string]Ages `json:"tenants"`
	// Users are too many to name. Each adds to its two [Cells], and holds no more than the lesser.
	Users map[int]Ages `json:"users"`
}

// Ages is bytes by time.
type Ages map[int64]int64

// Row is how many cells each of a user's two is chosen from.
const Row = 256

// Cells are a user's places in [Usage.Users].
func Cells(tenant, user string) [2]int {
	sum := sha256.Sum256([]byte(tenant + "\n" + user))
	return [2]int{int(sum[0]), Row + int(sum[1])}
}

// Total is never below zero, as it might be once a killed process has lost its counts.
func (a Ages) Total() (total int64) {
	for _, bytes := range a {
		total += bytes
	}
	return max(total, 0)
}

// Add counts bytes, which may be negative.
func (u *Usage) Add(tenant, user string, at, bytes int64) {
	add(&u.Tenants, tenant, at, bytes)
	for _, cell := range Cells(tenant, user) {
		add(&u.Users, cell, at, bytes)
	}
}

func add[K comparable](to *map[K]Ages, key K, at, bytes int64) {
	if *to == nil {
		*to = map[K]Ages{}
	}
	if (*to)[key] == nil {
		(*to)[key] = Ages{}
	}
	(*to)[key][at] += bytes
}

// Expire forgets the runs from before a time.
func (u *Usage) Expire(before int64) {
	expire(u.Tenants, before)
	expire(u.Users, before)
}

func expire[K comparable](all map[K]Ages, before int64) {
	maps.DeleteFunc(all, func(_ K, ages Ages) bool {
		maps.DeleteFunc(ages, func(at, bytes int64) bool { return at < before || bytes == 0 })
		return len(ages) == 0
	})
}

// maxUsage is the most that is stored: some thousand tenants.
const maxUsage = 384 << 10

// Encode forgets the lightest tenants until the rest fit.
func (u *Usage) Encode() []byte {
	for {
		data := MustJSON(u)
		if len(data) <= maxUsage || len(u.Tenants) == 0 {
			return data
		}
		lightest := slices.SortedFunc(maps.Keys(u.Tenants), func(a, b string) int { return int(u.Tenants[a].Total()>>10 - u.Tenants[b].Total()>>10) })
		for _, name := range lightest[:len(lightest)/8+1] {
			delete(u.Tenants, name)
		}
	}
}
