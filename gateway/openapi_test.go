package gateway

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"mime"
	"net/http"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/getkin/kin-openapi/openapi3"
)

// operation is one method and path of the OpenAPI document.
type operation struct {
	*openapi3.Operation
	method, path string
	pattern      *regexp.Regexp
}

var (
	document = sync.OnceValue(func() *openapi3.T {
		doc, err := openapi3.NewLoader().LoadFromData(openAPI)
		if err != nil {
			panic(err)
		}
		return doc
	})
	operations = sync.OnceValue(func() (all []operation) {
		for path, item := range document().Paths.Map() {
			pattern := regexp.MustCompile(`\{\w+\}`).ReplaceAllString(strings.ReplaceAll(path, "{path}", ".*"), "[^/]+")
			for method, op := range item.Operations() {
				all = append(all, operation{op, method, path, regexp.MustCompile("^" + pattern + "$")})
			}
		}
		return all
	})
)

// conforming holds every reply that any test gets against the OpenAPI document.
type conforming struct {
	t    *testing.T
	next http.RoundTripper
}

func (c conforming) RoundTrip(r *http.Request) (*http.Response, error) {
	resp, err := c.next.RoundTrip(r)
	i := slices.IndexFunc(operations(), func(op operation) bool {
		return op.method == r.Method && op.pattern.MatchString(r.URL.EscapedPath())
	})
	if err == nil && i >= 0 {
		if problem := operations()[i].check(resp); problem != nil {
			c.t.Errorf("%s %.100s answered %d against openapi.yaml: %v", r.Method, r.URL.EscapedPath(), resp.StatusCode, problem)
		}
	}
	return resp, err
}

func (op operation) check(resp *http.Response) error {
	described := op.Responses.Status(resp.StatusCode)
	if described == nil && resp.StatusCode >= 300 {
		described = op.Responses.Default()
	}
	if described == nil {
		return fmt.Errorf("the status is not described")
	}
	kind, _, _ := mime.ParseMediaType(resp.Header.Get("Content-Type"))
	if kind == "" || op.method == http.MethodHead {
		return nil
	}
	content := described.Value.Content.Get(kind)
	if content == nil {
		return fmt.Errorf("%s is not described", kind)
	}
	if kind != "application/json" || content.Schema == nil {
		return nil
	}
	body, err := io.ReadAll(resp.Body)
	_ = resp.Body.Close()
	resp.Body = io.NopCloser(bytes.NewReader(body))
	var value any
	if err == nil {
		err = json.Unmarshal(body, &value)
	}
	if err == nil {
		err = content.Schema.Value.VisitJSON(value, openapi3.EnableFormatValidation())
	}
	if err != nil {
		return err
	}
	return undescribedField(content.Schema.Value, value)
}

// undescribedField is stricter than the document, which must let later versions add fields.
func undescribedField(schema *openapi3.Schema, value any) error {
	properties := openapi3.Schemas{}
	maps.Copy(properties, schema.Properties)
	for _, part := range schema.AllOf {
		maps.Copy(properties, part.Value.Properties)
	}
	if list, ok := value.([]any); ok && schema.Items != nil {
		for _, item := range list {
			if err := undescribedField(schema.Items.Value, item); err != nil {
				return err
			}
		}
	}
	if fields, ok := value.(map[string]any); ok && len(properties) > 0 {
		for name, field := range fields {
			if properties[name] == nil {
				return fmt.Errorf("field %q is not described", name)
			}
			if err := undescribedField(properties[name].Value, field); err != nil {
				return err
			}
		}
	}
	return nil
}

// routeNames gives a gateway's routes as "GET /v1/runs/{id}".
func routeNames(g *Gateway) (names []string) {
	for _, route := range g.engine.Routes() {
		names = append(names, route.Method+" "+regexp.MustCompile(`[:*](\w+)`).ReplaceAllString(route.Path, "{$1}"))
	}
	slices.Sort(names)
	return names
}

func sameSet(t *testing.T, what string, got, want []string) {
	t.Helper()
	for _, name := range want {
		if !slices.Contains(got, name) {
			t.Errorf("%s lacks %s", what, name)
		}
	}
	for _, name := range got {
		if !slices.Contains(want, name) {
			t.Errorf("%s has %s, which does not exist", what, name)
		}
	}
}

func TestOpenAPIDocumentIsValidAndDescribesEveryRoute(t *testing.T) {
	w := newWorld(t, setup{})
	if err := document().Validate(t.Context()); err != nil {
		t.Fatal(err)
	}
	same(t, "the served document", bytes.Equal(w.want(200, get, "/openapi.yaml", nil).Body, openAPI), true)

	// The console is pages, not API, and an OpenAPI path cannot say that its last part is optional.
	described := []string{"GET /", "GET /console/{file}", "POST /proxy/{backend}", "POST /agui/{backend}", "GET /agui/{backend}"}
	for _, op := range operations() {
		described = append(described, op.method+" "+op.path)
	}
	sameSet(t, "openapi.yaml", described, routeNames(w.gateway))
}

func TestOpenAPIDocumentHasEveryFieldOfAStart(t *testing.T) {
	var fields []string
	for field := range reflect.TypeFor[startBody]().Fields() {
		fields = append(fields, field.Tag.Get("json"))
	}
	sameSet(t, "the Start schema", slices.Collect(maps.Keys(document().Components.Schemas["Start"].Value.Properties)), fields)
}

func TestRepliesThatDepartFromTheDocumentAreCaught(t *testing.T) {
	info := operation{Operation: document().Paths.Find("/v1/info").Get}
	for body, good := range map[string]bool{
		`{"version":"1","auth":true,"demo":false}`:       true,
		`{"version":"1","auth":true}`:                    false,
		`{"version":1,"auth":true,"demo":false}`:         false,
		`{"version":"1","auth":true,"demo":false,"x":1}`: false,
	} {
		resp := &http.Response{StatusCode: 200, Header: http.Header{"Content-Type": {"application/json"}}, Body: io.NopCloser(strings.NewReader(body))}
		same(t, body, info.check(resp) == nil, good)
	}
}
