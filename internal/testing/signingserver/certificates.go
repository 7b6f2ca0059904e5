package signingserver

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"net"
	"os"
	"path/filepath"
	"time"
)

// issueCertificates makes a self-signed certificate for each side, and writes the client's three files.
func (s *Server) issueCertificates() (*tls.Config, error) {
	server, serverErr := selfSigned("signer", x509.ExtKeyUsageServerAuth)
	client, clientErr := selfSigned("dvnode", x509.ExtKeyUsageClientAuth)
	if err := errors.Join(serverErr, clientErr); err != nil {
		return nil, err
	}
	key, err := x509.MarshalPKCS8PrivateKey(client.PrivateKey)
	write := func(name, kind string, der []byte) string {
		path := filepath.Join(s.config.Dir, name)
		err = errors.Join(err, os.WriteFile(path, pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}), 0o600))
		return path
	}
	s.CAFile = write("ca.pem", "CERTIFICATE", server.Certificate[0])
	s.CertFile = write("client.pem", "CERTIFICATE", client.Certificate[0])
	s.KeyFile = write("client-key.pem", "PRIVATE KEY", key)
	clients := x509.NewCertPool()
	clients.AddCert(client.Leaf)
	return &tls.Config{Certificates: []tls.Certificate{server}, ClientCAs: clients,
		ClientAuth: tls.RequireAndVerifyClientCert}, err
}

func selfSigned(name string, usage x509.ExtKeyUsage) (tls.Certificate, error) {
	public, private, err := ed25519.GenerateKey(nil)
	if err != nil {
		return tls.Certificate{}, err
	}
	template := &x509.Certificate{
		Subject: pkix.Name{CommonName: name}, NotBefore: time.Now().Add(-time.Hour),
		NotAfter:    time.Now().Add(24 * time.Hour),
		ExtKeyUsage: []x509.ExtKeyUsage{usage}, IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1), net.IPv6loopback},
	}
	der, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	if err != nil {
		return tls.Certificate{}, err
	}
	leaf, err := x509.ParseCertificate(der)
	return tls.Certificate{Certificate: [][]byte{der}, PrivateKey: private, Leaf: leaf}, err
}
