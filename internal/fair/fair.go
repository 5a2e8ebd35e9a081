// Package fair shares something scarce among tenants and their users.
//
// Most of it is open to anyone. The rest is a reserve, which a caller may enter
// the further the less it holds beside the heaviest. So the heaviest user of the
// heaviest tenant is stopped first, and a newcomer last.
package fair

import (
	"cmp"
	"math"
	"slices"
)

// Party is who holds something. A tenant's API keys count as one user, with no name.
type Party struct{ Tenant, User string }

// Standing is what a party and its tenant would hold, beside the heaviest tenant and that tenant's heaviest user.
type Standing struct{ Tenant, HeaviestTenant, User, HeaviestUser int64 }

// Limit is how much may be in use, by everyone together, once the party has been served.
func (s Standing) Limit(open, most int64) int64 {
	return open + int64(math.Ceil(float64(most-open)*s.Lightness()))
}

// Lightness is how far into the reserve the party may go, from 0. A light user of the heaviest
// tenant gets half way, so a tenant cannot take it all by making up users.
func (s Standing) Lightness() float64 {
	tenant := 0.75 * lack(s.Tenant, s.HeaviestTenant)
	return tenant + (1-tenant)*lack(s.User, s.HeaviestUser)/2
}

func lack(own, heaviest int64) float64 { return max(1-float64(own)/float64(max(heaviest, 1)), 0) }

// Cause says why the party was refused, and nothing of any other.
func (s Standing) Cause(who Party) string {
	switch {
	case s.Lightness() > 0.25:
		return "little of it is the caller's"
	case who.User != "":
		return "this user holds one of the largest shares of it"
	}
	return "this tenant holds one of the largest shares of it"
}

// Share is what one tenant holds.
type Share struct {
	Tenant string `json:"tenant"`
	Held   int64  `json:"held"`
}

// named is how many tenants a report names.
const named = 10

// Heaviest sorts shares, and keeps the ten largest.
func Heaviest(shares []Share) []Share {
	shares = slices.DeleteFunc(shares, func(s Share) bool { return s.Held <= 0 })
	slices.SortFunc(shares, func(a, b Share) int { return cmp.Or(cmp.Compare(b.Held, a.Held), cmp.Compare(a.Tenant, b.Tenant)) })
	return shares[:min(len(shares), named)]
}
