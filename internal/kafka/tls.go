package kafka

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"strings"

	"github.com/keysplit/keysplit"
	"github.com/keysplit/keysplit/internal/service/settings"
)

func tlsConfig(cfg keysplit.TLS) (*tls.Config, error) {
	config := &tls.Config{MinVersion: tls.VersionTLS12, ServerName: cfg.ServerName}
	if cfg.CAFile != "" {
		config.RootCAs = x509.NewCertPool()
		if err := addAuthorities(config.RootCAs, cfg.CAFile); err != nil {
			return nil, err
		}
	}
	switch {
	case cfg.CertFile != "":
		config.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return ClientCertificate(cfg) }
	case cfg.KeyFile != "":
		return nil, errors.New("KEYSPLIT_TLS_KEY_FILE is set without its certificate: set KEYSPLIT_TLS_CERT_FILE")
	}
	return config, nil
}

func addAuthorities(pool *x509.CertPool, path string) error {
	pem, err := readPEM("KEYSPLIT_TLS_CA_FILE", path)
	if err == nil && !pool.AppendCertsFromPEM(pem) {
		return errors.New("KEYSPLIT_TLS_CA_FILE holds no PEM certificate")
	}
	return err
}

// ClientCertificate reads the certificate and key for mutual TLS.
func ClientCertificate(cfg keysplit.TLS) (*tls.Certificate, error) {
	cert, err := readPEM("KEYSPLIT_TLS_CERT_FILE", cfg.CertFile)
	key := cert
	if err == nil && cfg.KeyFile != "" {
		key, err = readPEM("KEYSPLIT_TLS_KEY_FILE", cfg.KeyFile)
	}
	if err != nil {
		return nil, credentialError{err}
	}
	if text := string(key); strings.Contains(text, "BEGIN ENCRYPTED") || strings.Contains(text, "4,ENCRYPTED") {
		return nil, credentialError{errors.New("the key in KEYSPLIT_TLS_KEY_FILE is encrypted: decrypt it with openssl pkey")}
	}
	pair, err := tls.X509KeyPair(cert, key)
	if err != nil {
		return nil, credentialError{fmt.Errorf("KEYSPLIT_TLS_CERT_FILE and KEYSPLIT_TLS_KEY_FILE must hold a certificate and its key: %w", err)}
	}
	return &pair, nil
}

func readPEM(setting, path string) ([]byte, error) {
	text, err := settings.ReadSecret(setting, path)
	if err != nil {
		return nil, fmt.Errorf("%w; it takes the path of a PEM file, not a Java keystore", err)
	}
	return []byte(text), nil
}
