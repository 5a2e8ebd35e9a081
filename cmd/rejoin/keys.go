package main

import (
	"github.com/urfave/cli/v3"

	"github.com/rejoin-stream/rejoin/config"
	"github.com/rejoin-stream/rejoin/internal/auth"
)

func authOptions(cfg *config.Config, secrets []string) auth.Options {
	a := cfg.Auth
	return auth.Options{
		Keys: a.Keys, OperatorKeys: a.OperatorKeys, JWKSURL: a.JWKSURL, JWTSecret: a.JWTSecret, Issuer: a.Issuer, Audience: a.Audience,
		TenantClaim: a.TenantClaim, RequireTenant: a.RequireTenant, Secrets: secrets, TokenTTL: a.TokenTTL,
	}
}

// reloadKeys reads the settings again, and takes the keys from them. Whatever is wrong, the old ones stay.
func (p *process) reloadKeys(cmd *cli.Command) {
	cfg, err := load(p.kind(), cmd)
	if err == nil {
		err = p.reload(authOptions(cfg, nil))
	}
	if err != nil {
		p.log.Error("the keys were not reloaded, and the old ones stay", "error", err)
		return
	}
	p.warnOf(cfg)
	p.log.Info("keys reloaded; other settings need a restart", "api_keys", len(cfg.Auth.Keys), "operator_keys", len(cfg.Auth.OperatorKeys))
}

func (p *process) warnOf(cfg *config.Config) {
	for _, warning := range cfg.Warnings() {
		p.log.Warn(warning)
	}
}
