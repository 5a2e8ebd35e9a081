package wire_test

import (
	"testing"

	"github.com/rejoin-stream/rejoin/internal/wire"
)

func TestSetFieldLeavesOtherFieldsAsTheyAre(t *testing.T) {
	for _, c := range []struct{ object, value, want string }{
		{`{}`, `1`, `{"k":1}`},
		{`{"k":0}`, ``, `{}`},
		{`{"z": 1e400, "k":0 ,"a":{"k":"<b>"}}`, ``, `{"z": 1e400,"a":{"k":"<b>"}}`},
		{` {"\u006b":0,"b":[1, 2],"k":5} `, `{"n":2}`, `{"b":[1, 2],"k":{"n":2}}`},
	} {
		var value []byte
		if c.value != "" {
			value = []byte(c.value)
		}
		if got, err := wire.SetField([]byte(c.object), "k", value); err != nil || string(got) != c.want {
			t.Errorf("SetField(%s, %s) = %s, %v; want %s", c.object, c.value, got, err, c.want)
		}
	}
	for _, bad := range []string{``, `[]`, `"k"`, `{"k":`, `{"k":1`} {
		if got, err := wire.SetField([]byte(bad), "k", nil); err == nil {
			t.Errorf("SetField(%s) = %s; want an error", bad, got)
		}
	}
}
