package wire_test

import (
	"bytes"
	"net/http"
	"net/url"
	"path"
	"reflect"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/rejoin-stream/rejoin/internal/wire"
)

func TestAStoredRequestComesBackByteForByte(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		want := wire.Request{
			Path:   awkward().Draw(t, "path"),
			Header: rapid.MapOfN(rapid.StringMatching(`[A-Z][a-z-]{0,8}`), rapid.SliceOfN(awkward(), 1, 2), 0, 3).Draw(t, "header"),
			Body:   []byte(awkward().Draw(t, "body")),
		}
		got, err := wire.DecodeRequest(want.Encode())
		if err != nil || !reflect.DeepEqual(got, want) || !bytes.Equal(got.Encode(), want.Encode()) {
			t.Fatalf("got %q, %v", got, err)
		}
	})
	for _, damaged := range []string{"", "{}", "{\nbody"} {
		if _, err := wire.DecodeRequest([]byte(damaged)); err == nil {
			t.Errorf("%q: no error", damaged)
		}
	}
}

func TestEndToEndDropsWhatDescribesOneHop(t *testing.T) {
	in := http.Header{
		"Connection": {"keep-alive, x-hop"}, "X-Hop": {"1"}, "Te": {"trailers"}, "Accept-Encoding": {"br"},
		"Content-Length": {"3"}, "host": {"h"}, "Cookie": {"a", "b"}, "x-own": {"c"},
	}
	before := in.Clone()
	if got, want := wire.EndToEnd(in), (http.Header{"Cookie": {"a", "b"}, "X-Own": {"c"}}); !reflect.DeepEqual(got, want) {
		t.Errorf("got %v", got)
	}
	if !reflect.DeepEqual(in, before) {
		t.Errorf("the input changed: %v", in)
	}
}

func TestJoinURL(t *testing.T) {
	for _, tt := range [][3]string{
		{"http://h/api", "", "http://h/api"},
		{"http://h/api/", "", "http://h/api/"},
		{"http://h/api/", "/chat", "http://h/api/chat"},
		{"http://h", "chat/?a=../b", "http://h/chat/?a=../b"},
		{"http://h/api", "?a=1", "http://h/api?a=1"},
		{"http://h/api?v=1", "/x?a=b c", "http://h/api/x?v=1&a=b%20c"},
		{"http://h/api", "/org%2Fmodel:stream/北 ..x", "http://h/api/org%2Fmodel:stream/%E5%8C%97%20..x"},
		{"http://h/api", "/@cf/model", "http://h/api/@cf/model"},
	} {
		if got, err := wire.JoinURL(tt[0], tt[1]); got != tt[2] || err != nil {
			t.Errorf("%q: got %q, %v", tt, got, err)
		}
	}
}

func waysOut() []string {
	return []string{
		"..", "/a/../../b", "/./a", "/%2e%2E/b", "/.%2e", "/%252e%252e/b", "/..%2fb", "/..;x/b", `/a\b`, "/a%5cb",
		"//other/b", "http://other/b", "@other", "/a\r\nX: y", "/a%00", "/a#b", "/%zz", "/%25252525252e", "/a?%76=2",
	}
}

func TestJoinURLRefusesWaysOutOfTheBase(t *testing.T) {
	for _, p := range waysOut() {
		if got, err := wire.JoinURL("http://h/api?v=1", p); err == nil {
			t.Errorf("%q: got %q", p, got)
		}
	}
}

func TestCutURL(t *testing.T) {
	const refused = "refused"
	for _, tt := range [][3]string{
		{"http://h/api", "http://h/api", ""},
		{"http://h/api/", "HTTP://H:80/api/chat?x=1", "/chat?x=1"},
		{"https://h:443", "https://h/a/./b/../c/", "/a/c/"},
		{"http://h/api?v=1", "http://h/api/x?v=1&a=2", "/x?a=2"},
		{"http://h/api?v=1", "http://h/api", ""},
		{"http://[::1]:9/api", "http://[::1]:9/api/a%2Fb#top", "/a%2Fb"},
		{"http://h/api", "http://h/api2", refused},
		{"http://h/api", "http://h/API", refused},
		{"http://h/api", "http://h/api/../admin", refused},
		{"http://h/api", "http://h/api/%2e%2e/admin", refused},
		{"http://h/api", "https://h/api", refused},
		{"http://h/api", "http://h:81/api", refused},
		{"http://h", "http://h.other/", refused},
		{"http://h", "http://h@other/", refused},
		{"http://h", "http://user@h/", refused},
		{"", "/api", refused},
	} {
		got, ok := wire.CutURL(tt[0], tt[1])
		if !ok {
			got = refused
		}
		if got != tt[2] {
			t.Errorf("%q: got %q", tt, got)
		}
	}
}

func FuzzURLsStayUnderTheirBase(f *testing.F) {
	const base = "http://h/api"
	for _, p := range append(waysOut(), "/chat?a=1") {
		f.Add(p)
	}
	f.Fuzz(func(t *testing.T, p string) {
		cut, ok := wire.CutURL(base, base+p)
		if _, err := wire.JoinURL(base, cut); ok && err != nil {
			t.Fatalf("CutURL gave %q: %v", cut, err)
		}
		joined, err := wire.JoinURL(base, p)
		if err != nil {
			return
		}
		u, err := url.Parse(joined)
		if err != nil || u.Host != "h" || u.User != nil || !strings.HasPrefix(path.Clean(u.Path)+"/", "/api/") {
			t.Fatalf("JoinURL gave %q (%v)", joined, err)
		}
	})
}
