package jet

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"strconv"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

// apiReply has the parts that we use of any API reply.
type apiReply struct {
	Error   *jetstream.APIError `json:"error"`
	Message *Message            `json:"message"`
	Seq     uint64              `json:"seq"`
	Purged  uint64              `json:"purged"`
}

func decodeReply(msg *nats.Msg) (*apiReply, error) {
	if reply := decodeUsual(msg.Data); reply != nil {
		return reply, nil
	}
	reply := new(apiReply)
	if err := json.Unmarshal(msg.Data, reply); err != nil {
		return nil, fmt.Errorf("%w: unreadable reply: %w", ErrUnavailable, err)
	}
	if reply.Error != nil {
		return nil, reply.Error
	}
	return reply, nil
}

// decodeUsual reads an acknowledgement or a message just as the server spells it, and is nil for anything
// else. encoding/json takes a tenth of a busy gateway's time over these.
func decodeUsual(data []byte) *apiReply {
	ok := true
	// next takes what stands between before and end.
	next := func(before string, end byte) []byte {
		rest, begins := bytes.CutPrefix(data, []byte(before))
		length := bytes.IndexByte(rest, end)
		if ok = ok && begins && length >= 0 && bytes.IndexByte(rest[:length], '\\') < 0; !ok {
			return nil
		}
		data = rest[length:]
		return rest[:length]
	}
	check := func(err error) { ok = ok && err == nil }
	if next(`{"stream":"`, '"'); ok {
		seq, err := strconv.ParseUint(string(next(`","seq":`, '}')), 10, 64)
		if err != nil {
			return nil
		}
		return &apiReply{Seq: seq}
	}
	ok = true
	next(`{"type":"`, '"')
	m := &Message{Subject: string(next(`","message":{"subject":"`, '"'))}
	var err error
	m.Seq, err = strconv.ParseUint(string(next(`","seq":`, ',')), 10, 64)
	check(err)
	m.Header, err = base64.StdEncoding.AppendDecode(nil, next(`,"hdrs":"`, '"'))
	check(err)
	m.Data, err = base64.StdEncoding.AppendDecode(nil, next(`","data":"`, '"'))
	check(err)
	if check(m.Time.UnmarshalText(next(`","time":"`, '"'))); !ok || string(data) != `"}}` {
		return nil
	}
	return &apiReply{Message: m}
}
