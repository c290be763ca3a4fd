package doctor

import (
	"cmp"
	"context"
	"fmt"
	"net"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/keysplit/keysplit/internal/kafka"
)

// checkBrokers reaches each broker at the address that it advertises, which
// need not be one that this machine can reach, and asks what it supports.
func (c *checkup) checkBrokers(ctx context.Context) {
	req := kmsg.NewPtrMetadataRequest()
	req.Topics = []kmsg.MetadataRequestTopic{}
	var cluster *kmsg.MetadataResponse
	var err error
	for _, seed := range c.client.SeedBrokers() {
		ctx, cancel := context.WithTimeout(ctx, stepTimeout/3)
		cluster, err = req.RequestWith(ctx, seed)
		if cancel(); err == nil {
			break
		}
	}
	if err != nil {
		c.Fail("connection", fmt.Errorf("listing the brokers: %w; check that they are healthy", err))
		return
	}
	versions, errs := make([]*kmsg.ApiVersionsResponse, len(cluster.Brokers)), make([]error, len(cluster.Brokers))
	var asks sync.WaitGroup
	for i, b := range cluster.Brokers {
		asks.Go(func() {
			ask := kmsg.NewPtrApiVersionsRequest()
			ask.ClientSoftwareName, ask.ClientSoftwareVersion = "keysplit", "doctor" // Refused without them.
			if versions[i], errs[i] = ask.RequestWith(ctx, c.client.Broker(int(b.NodeID))); errs[i] == nil {
				errs[i] = kerr.ErrorForCode(versions[i].ErrorCode)
			}
		})
	}
	asks.Wait()
	c.transactions = true
	for i, b := range cluster.Brokers {
		if errs[i] != nil {
			c.add(Failure, "connection", fmt.Sprintf("broker %d advertises %s, which fails: %v", b.NodeID, net.JoinHostPort(b.Host, fmt.Sprint(b.Port)), errs[i]),
				"set that broker's advertised.listeners to an address that this machine can reach and its certificate names, or open the way to it")
		} else if !kafka.FencesTransactions(versions[i]) {
			c.transactions = false
		}
	}
	if !c.Failed() {
		c.add(OK, "connection", "reached "+count(len(cluster.Brokers), "broker"), "")
	}
}

// checkLogin describes the login that has just succeeded.
func (c *checkup) checkLogin() {
	const check = "authentication"
	endpoint, _ := kafka.ParseEndpoint(c.Config) // Connect has accepted it.
	transport := "no TLS"
	if endpoint.TLS {
		transport = "TLS"
	}
	if c.TLS.CertFile != "" {
		transport = "mutual TLS"
		if cert, err := kafka.ClientCertificate(c.TLS); err == nil && time.Until(cert.Leaf.NotAfter) < cert.Leaf.NotAfter.Sub(cert.Leaf.NotBefore)/10 {
			c.add(Warning, check, "the client certificate expires at "+cert.Leaf.NotAfter.UTC().Format(time.RFC3339), "renew the one in KEYSPLIT_TLS_CERT_FILE; the services need no restart")
		}
	}
	login := cmp.Or(c.SASL.Mechanism, "no SASL")
	if c.SASL.Username != "" {
		login += fmt.Sprintf(" as %q", c.SASL.Username)
	}
	c.add(OK, check, transport+", "+login, "")
	if !endpoint.TLS && (c.SASL.Mechanism == "PLAIN" || c.SASL.Mechanism == "OAUTHBEARER") {
		c.add(Warning, check, c.SASL.Mechanism+" sends its secret unencrypted", "use a SASL_SSL listener and set KEYSPLIT_TLS=true")
	}
	if strings.HasPrefix(strings.ToLower(c.SASL.TokenURL), "http://") {
		c.add(Warning, check, "the client secret goes to the token URL unencrypted", "use https:// in KEYSPLIT_SASL_TOKEN_URL")
	}
	if c.SASL.Token != "" {
		c.add(Warning, check, "a fixed token cannot be renewed", "use KEYSPLIT_SASL_TOKEN_FILE or KEYSPLIT_SASL_TOKEN_URL")
	}
}

func (c *checkup) exactlyOnce() bool { return c.Guarantee == "exactly-once" }

func (c *checkup) checkTransactions() {
	const check = "transactions"
	switch {
	case c.exactlyOnce() && c.transactions:
		c.add(OK, check, "every broker supports exactly once", "")
	case c.exactlyOnce():
		c.add(Failure, check, "exactly once needs the transactions of Kafka 2.5 or later, which this cluster lacks",
			"if repeats after a crash are acceptable, set KEYSPLIT_GUARANTEE=at-least-once")
	case c.transactions:
		c.add(Warning, check, "at least once can repeat records after a crash, and this cluster supports exactly once", "unset KEYSPLIT_GUARANTEE")
	default:
		c.add(OK, check, "not used: the guarantee is at least once", "")
	}
}

// checkFailover holds the timeouts against a broker's limits. Few users may
// read those, and no service needs to, so a refusal is no finding.
func (c *checkup) checkFailover(ctx context.Context) {
	admin := kadm.NewClient(c.client)
	brokers, err := admin.ListBrokers(ctx)
	if err != nil || len(brokers) == 0 {
		return
	}
	described, _ := admin.DescribeBrokerConfigs(ctx, brokers[0].NodeID)
	for _, broker := range described {
		for _, config := range broker.Configs {
			ms, err := strconv.ParseInt(config.MaybeValue(), 10, 64)
			ceiling := config.Key == "group.max.session.timeout.ms"
			floor := config.Key == "group.min.session.timeout.ms"
			if timeout := cmp.Or(c.TransactionTimeout, c.Failover); err == nil && config.Key == "transaction.max.timeout.ms" && c.exactlyOnce() && timeout.Milliseconds() > ms {
				c.add(Failure, "timeouts", fmt.Sprintf("transactions need a timeout of %v, and the broker's %s is %d", timeout, config.Key, ms),
					fmt.Sprintf("set KEYSPLIT_TRANSACTION_TIMEOUT=%v", time.Duration(ms)*time.Millisecond))
			}
			if failover := c.Failover.Milliseconds(); err == nil && (ceiling && failover > ms || floor && failover < ms) {
				c.add(Failure, "timeouts", fmt.Sprintf("KEYSPLIT_FAILOVER is %v, and the broker's %s is %d", c.Failover, config.Key, ms),
					fmt.Sprintf("set KEYSPLIT_FAILOVER=%v", time.Duration(ms)*time.Millisecond))
			}
		}
	}
}
