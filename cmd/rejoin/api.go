package main

import (
	"bytes"
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/urfave/cli/v3"

	"github.com/rejoin-stream/rejoin/config"
)

const (
	callTimeout  = 30 * time.Second
	maxReplySize = 64 << 20
)

// api calls a gateway.
type api struct {
	base, key, tenant string
	client            *http.Client
	json              bool // print replies for scripts
}

// apiCommand builds a command that talks to a gateway.
func apiCommand(cmd *cli.Command, act func(context.Context, *cli.Command, *api) error) *cli.Command {
	cmd.Flags = append(cmd.Flags, jsonFlag())
	return configured(config.Client, cmd, func(ctx context.Context, cmd *cli.Command, cfg *config.Config) error {
		a := &api{base: cfg.URL, json: cmd.Bool("json"), client: &http.Client{
			CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
		}}
		// With both keys, as in a server's own file, the tenant's is meant unless another is named.
		switch a.tenant = cfg.Tenant; {
		case len(cfg.Auth.OperatorKeys) > 0 && (a.tenant != "" || len(cfg.Auth.Keys) == 0):
			a.key = cfg.Auth.OperatorKeys[0]
		case a.tenant != "":
			return errors.New("--tenant needs --operator-key: an API key has its own tenant")
		case len(cfg.Auth.Keys) > 0:
			a.key = cfg.Auth.Keys[0]
			if _, key, ok := strings.Cut(a.key, ":"); ok {
				a.key = key
			}
		}
		return act(ctx, cmd, a)
	})
}

func jsonFlag() cli.Flag {
	return &cli.BoolFlag{Name: "json", Usage: "print JSON", HideDefault: true}
}

// refusal is a reply with an error status.
type refusal struct {
	status  int
	message string
}

func (r *refusal) Error() string { return r.message }

func runPath(id string) string {
	// Dots are encoded so that nothing on the way reads the id ".." as a path.
	return "/v1/runs/" + strings.ReplaceAll(url.PathEscape(id), ".", "%2E")
}

// call sends body, if there is one, as JSON, and decodes the reply into reply.
func (a *api) call(ctx context.Context, method, path string, body, reply any) error {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	var encoded bytes.Buffer
	if body != nil {
		if err := json.NewEncoder(&encoded).Encode(body); err != nil {
			return err
		}
	}
	resp, err := a.send(ctx, method, path, &encoded)
	if err != nil {
		return err
	}
	defer func() { _ = resp.Body.Close() }()
	if reply == nil && resp.StatusCode == http.StatusNoContent {
		return nil
	}
	if err := json.NewDecoder(io.LimitReader(resp.Body, maxReplySize)).Decode(reply); err != nil {
		return fmt.Errorf("%s did not answer as a rejoin gateway does: %w; check --url", a.base, err)
	}
	return nil
}

// send returns only a reply with a 2xx status.
func (a *api) send(ctx context.Context, method, path string, body io.Reader) (*http.Response, error) {
	req, err := http.NewRequestWithContext(ctx, method, a.base+path, body)
	if err != nil {
		return nil, err
	}
	if method == http.MethodPost {
		req.Header.Set("Content-Type", "application/json")
	}
	if a.key != "" {
		req.Header.Set("Authorization", "Bearer "+a.key)
	}
	if a.tenant != "" {
		req.Header.Set("Rejoin-Tenant", url.PathEscape(a.tenant))
	}
	resp, err := a.client.Do(req)
	if err != nil {
		advice := "start one with `rejoin serve`, or name it with --url"
		if _, untrusted := errors.AsType[*tls.CertificateVerificationError](err); untrusted {
			advice = "use a name that its certificate holds, and give a private CA in SSL_CERT_FILE"
		}
		return nil, fmt.Errorf("cannot reach a gateway at %s: %w; %s", a.base, errors.Unwrap(err), advice)
	}
	if resp.StatusCode/100 == 2 {
		return resp, nil
	}
	defer func() { _ = resp.Body.Close() }()
	return nil, a.refusal(resp)
}

func (a *api) refusal(resp *http.Response) *refusal {
	var reply struct{ Error struct{ Message string } }
	_ = json.NewDecoder(io.LimitReader(resp.Body, 64<<10)).Decode(&reply)
	message := reply.Error.Message
	switch {
	case resp.StatusCode == http.StatusUnauthorized && a.key == "":
		message = "the gateway needs a key: set --api-key or REJOIN_API_KEY"
	case message == "":
		message = fmt.Sprintf("%s answered %s; check --url", a.base, resp.Status)
	}
	return &refusal{resp.StatusCode, message}
}
