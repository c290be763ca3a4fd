//go:build realkafka

package secure

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/keysplit/keysplit"
	"github.com/keysplit/keysplit/internal/testbed/kafka"
)

// password has what shells and env files like to change.
const password = "pa$$ #word"

var (
	broker            *kafka.Cluster
	trusted, stranger *identity
	client, impostor  *identity
)

func TestMain(m *testing.M) {
	dir := must(os.MkdirTemp("", "keysplit-certs-"))
	defer os.RemoveAll(dir)
	trusted, stranger = issue(dir, "trusted", nil), issue(dir, "stranger", nil)
	client, impostor = issue(dir, "client", trusted), issue(dir, "impostor", stranger)
	server := issue(dir, "broker", trusted)

	const modules = "org.apache.kafka.common.security."
	scram := modules + "scram.ScramLoginModule required;"
	plain := fmt.Sprintf(`%splain.PlainLoginModule required user_router="%[2]s" user_worker="%[2]s" user_aggregator="%[2]s";`, modules, password)
	broker = must(kafka.Start(context.Background(), kafka.Config{
		Listeners: map[string]string{"TLS": "SSL", "MUTUAL": "SSL", "LOGIN": "SASL_SSL", "CLEAR": "SASL_PLAINTEXT"},
		Properties: map[string]string{
			"authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
			// The broker itself and the tests' administrator, who present no identity.
			"super.users": "User:ANONYMOUS",

			"ssl.keystore.type": "PEM", "ssl.keystore.key": server.keyPEM, "ssl.keystore.certificate.chain": server.certPEM,
			"ssl.truststore.type": "PEM", "ssl.truststore.certificates": trusted.certPEM,
			"listener.name.mutual.ssl.client.auth": "required",

			"listener.name.login.scram-sha-256.connections.max.reauth.ms": "3000",
			"listener.name.login.oauthbearer.connections.max.reauth.ms":   "60000", // Or until the token expires.

			"listener.name.login.sasl.enabled.mechanisms":        "PLAIN,SCRAM-SHA-256,SCRAM-SHA-512,OAUTHBEARER",
			"listener.name.login.plain.sasl.jaas.config":         plain,
			"listener.name.login.scram-sha-256.sasl.jaas.config": scram,
			"listener.name.login.scram-sha-512.sasl.jaas.config": scram,
			"listener.name.login.oauthbearer.sasl.jaas.config":   modules + `oauthbearer.OAuthBearerLoginModule required unsecuredLoginStringClaim_sub="broker";`,
			"listener.name.clear.sasl.enabled.mechanisms":        "PLAIN",
			"listener.name.clear.plain.sasl.jaas.config":         plain,
		},
	}))
	defer broker.Close()
	m.Run()
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// login returns the settings for the SASL_SSL listener.
func login(sasl keysplit.SASL) keysplit.Config {
	return keysplit.Config{Brokers: broker.Listener("LOGIN"), TLS: keysplit.TLS{CAFile: trusted.certFile}, SASL: sasl}
}

func userLogin(mechanism, user string) keysplit.Config {
	return login(keysplit.SASL{Mechanism: mechanism, Username: user, Password: password})
}

// identity is a certificate and its key.
type identity struct {
	cert                               *x509.Certificate
	key                                *ecdsa.PrivateKey
	certPEM, keyPEM, certFile, keyFile string
}

// issue makes a certificate for 127.0.0.1, or with no issuer an authority's.
func issue(dir, name string, issuer *identity) *identity {
	id := &identity{key: must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader)), cert: &x509.Certificate{
		Subject: pkix.Name{CommonName: name}, IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)},
		NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(24 * time.Hour),
		BasicConstraintsValid: true, IsCA: issuer == nil,
	}}
	if issuer == nil {
		issuer = id
	}
	der := must(x509.CreateCertificate(rand.Reader, id.cert, issuer.cert, &id.key.PublicKey, issuer.key))
	id.cert = must(x509.ParseCertificate(der))
	id.certPEM = string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}))
	id.keyPEM = string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: must(x509.MarshalPKCS8PrivateKey(id.key))}))
	id.certFile = replace(filepath.Join(dir, name+".crt"), strings.ReplaceAll(id.certPEM, "\n", "\r\n"))
	id.keyFile = replace(filepath.Join(dir, name+".key"), id.keyPEM)
	return id
}

// replace writes a file in one step, as a secret store does, and returns its path.
func replace(path, text string) string {
	must(0, os.WriteFile(path+".new", []byte(text), 0o600))
	return must(path, os.Rename(path+".new", path))
}
