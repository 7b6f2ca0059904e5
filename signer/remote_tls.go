package signer

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"

	"github.com/alea-dv/dvnode/internal/userfile"
)

const maxPEMSize = 4 << 20

func (c RemoteConfig) tls() (*tls.Config, error) {
	config := &tls.Config{MinVersion: tls.VersionTLS12}
	if c.CAFile != "" {
		authorities, err := userfile.Read(c.CAFile, maxPEMSize)
		if err != nil {
			return nil, err
		}
		config.RootCAs = x509.NewCertPool()
		if !config.RootCAs.AppendCertsFromPEM(authorities) {
			return nil, fmt.Errorf("%s holds no certificate in PEM form, so give that of the remote signer's authority",
				c.CAFile)
		}
	}
	if c.CertFile == "" && c.KeyFile == "" {
		return config, nil
	}
	if c.CertFile == "" || c.KeyFile == "" {
		return nil, errors.New("a client certificate for the remote signer needs its key, " +
			"so give both files or neither")
	}
	certificate, err := userfile.Read(c.CertFile, maxPEMSize)
	if err != nil {
		return nil, err
	}
	key, err := userfile.Read(c.KeyFile, maxPEMSize)
	if err != nil {
		return nil, err
	}
	pair, err := tls.X509KeyPair(certificate, key)
	if err != nil {
		return nil, fmt.Errorf("%s and %s must be a certificate and its unencrypted key, both in PEM form (%w)",
			c.CertFile, c.KeyFile, err)
	}
	config.Certificates = []tls.Certificate{pair}
	return config, nil
}
