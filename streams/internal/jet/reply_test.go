package jet

import (
	"encoding/json"
	"reflect"
	"testing"
	"time"

	"github.com/nats-io/nats-server/v2/server"
)

func TestTheServersUsualRepliesAreReadQuicklyAndAlike(t *testing.T) {
	message := func(subject string, header []byte) any {
		return server.JSApiMsgGetResponse{
			ApiResponse: server.ApiResponse{Type: server.JSApiMsgGetResponseType},
			Message:     &server.StoredMsg{Subject: subject, Sequence: 7, Header: header, Data: []byte("\xff data"), Time: time.Unix(5, 6).UTC()},
		}
	}
	for _, c := range []struct {
		reply any
		usual bool
	}{
		{server.JSPubAckResponse{PubAck: &server.PubAck{Stream: "S", Sequence: 9}}, true},
		{message("a.%20b", []byte("NATS/1.0")), true},
		{server.JSPubAckResponse{PubAck: &server.PubAck{Stream: "S", Sequence: 9, Duplicate: true}}, false},
		{server.JSPubAckResponse{Error: server.NewJSStreamNotFoundError(), PubAck: &server.PubAck{Stream: "S"}}, false},
		{message("a.>", []byte("NATS/1.0")), false},
		{message("a", nil), false},
	} {
		data, _ := json.Marshal(c.reply)
		want := new(apiReply)
		if got := decodeUsual(data); json.Unmarshal(data, want) != nil || (got != nil) != c.usual || c.usual && !reflect.DeepEqual(got, want) {
			t.Errorf("%s gave %+v", data, got)
		}
		for cut := range data {
			if got := decodeUsual(data[:cut]); got != nil {
				t.Errorf("%s gave %+v", data[:cut], got)
			}
		}
	}
}
