package gateway

import _ "embed"

// openAPI is served at /openapi.yaml. Tests hold it against the routes and their replies.
//
//go:embed openapi.yaml
var openAPI []byte
