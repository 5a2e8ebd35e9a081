package config

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
)

// byTenant reads TENANT=VALUE. A tenant's name may hold an equals sign, and a value may not.
func byTenant[T any](field *map[string]T, placeholder string, set func(old T, text string) (T, error)) value {
	return value{placeholder: "TENANT=" + placeholder, list: true, set: func(s string) (err error) {
		at := strings.LastIndexByte(s, '=')
		if at <= 0 {
			return fmt.Errorf("want TENANT=%s, with * for every tenant that is not named", placeholder)
		}
		if *field == nil {
			*field = map[string]T{}
		}
		tenant := strings.TrimSpace(s[:at])
		(*field)[tenant], err = set((*field)[tenant], strings.TrimSpace(s[at+1:]))
		return err
	}}
}

func tenantSizes(field *map[string]int64) value {
	return byTenant(field, "SIZE", func(old int64, text string) (n int64, err error) {
		switch err = size(&n).set(text); {
		case err == nil && old != 0:
			err = errors.New("this tenant has a size already")
		case err == nil && n < 1<<20:
			err = errors.New("want at least 1MiB, with its unit")
		}
		return n, err
	})
}

func tenantBackends(field *map[string][]string) value {
	return byTenant(field, "BACKEND", func(old []string, name string) ([]string, error) {
		if !backendName.MatchString(name) {
			return nil, errors.New("want the name of one backend; repeat the tenant for each")
		}
		return append(old, name), nil
	})
}

// checkTenantBackends catches a misspelt backend, unless only the producers know them.
func (c *Config) checkTenantBackends() error {
	for _, tenant := range slices.Sorted(maps.Keys(c.TenantBackends)) {
		for _, name := range c.TenantBackends[tenant] {
			known := c.Demo && name == "demo" || slices.ContainsFunc(c.Backends, func(b Backend) bool { return b.Name == name })
			if !known && (c.Demo || len(c.Backends) > 0) {
				return fmt.Errorf("--tenant-backend gives %q the backend %s, and no --backend has that name", tenant, name)
			}
		}
	}
	return nil
}
