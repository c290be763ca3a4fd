package kafka

import (
	"slices"

	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"
	"github.com/twmb/franz-go/pkg/kversion"
)

// Transactions is a version of Kafka's transaction protocol.
type Transactions int

const (
	// NoTransactions includes those before Kafka 2.5, whose offset commits are
	// not checked against the group's generation (KIP-447).
	NoTransactions Transactions = iota
	// TransactionsV1 has the producer add each partition to a transaction.
	TransactionsV1
	// TransactionsV2 has the broker do so (KIP-890).
	TransactionsV2
)

// FencesTransactions reports whether a broker has more than [NoTransactions].
func FencesTransactions(versions *kmsg.ApiVersionsResponse) bool {
	return slices.ContainsFunc(versions.ApiKeys, func(api kmsg.ApiVersionsResponseApiKey) bool {
		return api.ApiKey == kmsg.TxnOffsetCommit.Int16() && api.MaxVersion >= 3
	})
}

// DescribesTransactions reports whether a broker can say if an id has a
// transaction open, as those of Kafka 3.0 and later can.
func DescribesTransactions(versions *kmsg.ApiVersionsResponse) bool {
	return slices.ContainsFunc(versions.ApiKeys, func(api kmsg.ApiVersionsResponseApiKey) bool {
		return api.ApiKey == kmsg.DescribeTransactions.Int16()
	})
}

// TransactionsOf returns the version that a client uses with a broker.
func TransactionsOf(client *kgo.Client, versions *kmsg.ApiVersionsResponse) Transactions {
	if !FencesTransactions(versions) {
		return NoTransactions
	}
	if allowed, _ := client.OptValue(kgo.MaxVersions).(*kversion.Versions); allowed != nil {
		for key, needed := range map[kmsg.Key]int16{kmsg.Produce: 12, kmsg.TxnOffsetCommit: 5, kmsg.EndTxn: 5} {
			if version, _ := allowed.LookupMaxKeyVersion(key.Int16()); version < needed {
				return TransactionsV1
			}
		}
	}
	for _, feature := range versions.FinalizedFeatures {
		if feature.Name == "transaction.version" && feature.MaxVersionLevel >= 2 {
			return TransactionsV2
		}
	}
	return TransactionsV1
}
