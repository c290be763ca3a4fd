package kafka

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"

	"github.com/twmb/franz-go/pkg/sasl"
	"github.com/twmb/franz-go/pkg/sasl/plain"
	"github.com/twmb/franz-go/pkg/sasl/scram"

	"github.com/keysplit/keysplit"
	"github.com/keysplit/keysplit/internal/service/settings"
)

const (
	oauthBearer = "OAUTHBEARER"
	mskIAM      = "AWS_MSK_IAM"
)

// credentialError is a failure to get credentials, before any broker saw them.
// Its text names the setting at fault.
type credentialError struct{ error }

func (e credentialError) Unwrap() error { return e.error }

// login is everything that a mechanism depends on.
type login struct {
	keysplit.SASL
	caFile string
}

// mechanisms holds one mechanism for each login, so that the clients of a
// process share its tokens rather than fetch their own.
var mechanisms sync.Map

// mechanism returns the configured SASL mechanism, or nil for none.
func mechanism(cfg keysplit.Config) (sasl.Mechanism, error) {
	l := login{cfg.SASL, cfg.TLS.CAFile}
	if err := l.check(); err != nil || l.Mechanism == "" {
		return nil, err
	}
	m, err := l.newMechanism()
	if err != nil {
		return nil, err
	}
	shared, _ := mechanisms.LoadOrStore(l, markFailures{m})
	return shared.(sasl.Mechanism), nil
}

// check refuses a setting that the mechanism lacks, or would ignore.
func (l login) check() error {
	given := map[string]bool{
		"USERNAME": l.Username != "", "PASSWORD": l.Password != "" || l.PasswordFile != "",
		"TOKEN": l.Token != "" || l.TokenFile != "", "TOKEN_URL": l.TokenURL != "",
		"SCOPE": l.Scope != "", "EXTENSIONS": l.Extensions != "",
	}
	var needs, takes []string
	what := l.Mechanism
	switch {
	case l.Mechanism == "", l.Mechanism == mskIAM:
	case l.Mechanism != oauthBearer:
		needs = []string{"USERNAME", "PASSWORD"}
	case given["TOKEN_URL"]:
		what, needs, takes = "OAUTHBEARER with a token URL", []string{"USERNAME", "PASSWORD", "TOKEN_URL"}, []string{"SCOPE", "EXTENSIONS"}
	case given["TOKEN"]:
		what, takes = "OAUTHBEARER with a token", []string{"TOKEN", "EXTENSIONS"}
	default:
		return errors.New("OAUTHBEARER needs KEYSPLIT_SASL_TOKEN, KEYSPLIT_SASL_TOKEN_FILE or KEYSPLIT_SASL_TOKEN_URL")
	}
	for _, name := range []string{"USERNAME", "PASSWORD", "TOKEN", "TOKEN_URL", "SCOPE", "EXTENSIONS"} {
		switch needed := slices.Contains(needs, name); {
		case given[name] && l.Mechanism == "":
			return fmt.Errorf("KEYSPLIT_SASL_%s is set but KEYSPLIT_SASL_MECHANISM is not: choose PLAIN, SCRAM-SHA-256, SCRAM-SHA-512 or OAUTHBEARER", name)
		case !given[name] && needed:
			return fmt.Errorf("%s needs KEYSPLIT_SASL_%s", what, name)
		case given[name] && !needed && !slices.Contains(takes, name):
			return fmt.Errorf("%s does not use KEYSPLIT_SASL_%s: unset it, or change KEYSPLIT_SASL_MECHANISM", what, name)
		}
	}
	return nil
}

func (l login) newMechanism() (sasl.Mechanism, error) {
	scramAuth := func(context.Context) (scram.Auth, error) {
		password, err := l.password()
		return scram.Auth{User: l.Username, Pass: password}, err
	}
	switch l.Mechanism {
	case "PLAIN":
		return plain.Plain(func(context.Context) (plain.Auth, error) {
			password, err := l.password()
			return plain.Auth{User: l.Username, Pass: password}, err
		}), nil
	case "SCRAM-SHA-256":
		return scram.Sha256(scramAuth), nil
	case "SCRAM-SHA-512":
		return scram.Sha512(scramAuth), nil
	case oauthBearer:
		return l.newOAuth()
	case mskIAM:
		return newIAM(defaultAWSCredentials), nil
	}
	return nil, fmt.Errorf("KEYSPLIT_SASL_MECHANISM is %.60q, which is not supported", l.Mechanism)
}

func (l login) password() (string, error) {
	if l.PasswordFile != "" {
		return settings.ReadSecret("KEYSPLIT_SASL_PASSWORD_FILE", l.PasswordFile)
	}
	return string(l.Password), nil
}

func (l login) token(context.Context) (token string, err error) {
	if token = string(l.Token); l.TokenFile != "" {
		token, err = settings.ReadSecret("KEYSPLIT_SASL_TOKEN_FILE", l.TokenFile)
	}
	return strings.TrimSpace(strings.TrimPrefix(token, "Bearer ")), err
}

// markFailures tells a mechanism's own failures from the network's.
type markFailures struct{ sasl.Mechanism }

func (m markFailures) Authenticate(ctx context.Context, host string) (sasl.Session, []byte, error) {
	session, first, err := m.Mechanism.Authenticate(ctx, host)
	if err != nil {
		return nil, nil, credentialError{err}
	}
	return session, first, nil
}
