package admin

import (
	"context"
	"encoding/json"
	"fmt"
	"strings"

	"github.com/dustin/go-humanize"

	"github.com/rejoin-stream/rejoin/internal/fair"
	"github.com/rejoin-stream/rejoin/streams/internal/format"
	"github.com/rejoin-stream/rejoin/streams/internal/jet"
	"github.com/rejoin-stream/rejoin/streams/internal/layout"
)

// checkTenants names the heaviest. Being so is no fault.
func (d *doctor) checkTenants(ctx context.Context) {
	var usage format.Usage
	if msg, _ := d.jet.Get(ctx, jet.Once, format.BlobStream, jet.Query{Last: format.UsageSubject, Large: true}); msg != nil {
		_ = json.Unmarshal(msg.Data, &usage) // the processes begin it again if it is damaged
	}
	if index, err := d.jet.StreamInfo(ctx, format.IndexStream, ""); err == nil {
		if stored, err := layout.ReadSettings(index.Config); err == nil {
			stored.Expire(&usage)
		}
	}
	var stored, live []fair.Share
	for name, ages := range usage.Tenants {
		stored = append(stored, fair.Share{Tenant: name, Held: ages.Total()})
	}
	for name, runs := range d.live {
		live = append(live, fair.Share{Tenant: name, Held: runs})
	}
	d.nameHeaviest("most stored", stored, func(n int64) string { return humanize.IBytes(uint64(n)) })
	d.nameHeaviest("most unfinished runs", live, humanize.Comma)
}

func (d *doctor) nameHeaviest(what string, shares []fair.Share, amount func(int64) string) {
	var names []string
	for _, share := range fair.Heaviest(shares) {
		names = append(names, fmt.Sprintf("%q %s", share.Tenant, amount(share.Held)))
	}
	if len(names) > 0 {
		d.add(OK, "tenants", what+": "+strings.Join(names[:min(len(names), 5)], ", "), "")
	}
}
