package keysplit

// SchemaRegistry says where to get the schemas of Avro, Protobuf and JSON Schema
// values in Confluent's framing. It is asked only when a field or a key is read.
type SchemaRegistry struct {
	URL          string `env:"REGISTRY_URL" help:"A schema registry, such as https://registry:8081, for Avro and Protobuf. Several servers of one registry are separated by commas."`
	Username     string `env:"REGISTRY_USERNAME" help:"The user or API key for the registry's basic authentication."`
	Password     Secret `env:"REGISTRY_PASSWORD" secret:"true" help:"That user's password or API secret."`
	PasswordFile string `env:"REGISTRY_PASSWORD_FILE" help:"A file that holds the password. It is read for each request, so it can be changed in place."`
	Token        Secret `env:"REGISTRY_TOKEN" secret:"true" help:"A bearer token for the registry, in place of a user."`
	TokenFile    string `env:"REGISTRY_TOKEN_FILE" help:"A file that holds the token. It is read for each request, so it can be renewed in place."`
	CAFile       string `env:"REGISTRY_CA_FILE" default:"the system's authorities" help:"A PEM file of the authorities that sign the registry's certificate."`
	CertFile     string `env:"REGISTRY_CERT_FILE" help:"A PEM file with this client's certificate, for mutual TLS with the registry."`
	KeyFile      string `env:"REGISTRY_KEY_FILE" default:"the certificate's file" help:"A PEM file with that certificate's unencrypted key."`
}
