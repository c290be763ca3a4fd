package main

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/keysplit/keysplit/internal/kafka"
)

// Kafka 4.0 brought new rules for transactions (KIP-890). An upgraded cluster
// keeps the old ones until its operator raises this feature, under running clients.
const transactionFeature, newTransactions = "transaction.version", 2

// oldTransactions has the storage tool set a cluster up with the rules of Kafka 3.
var oldTransactions = []string{"--feature", transactionFeature + "=0"}

func (r *rig) upgradeFault() fault {
	return fault{"transactions upgraded from Kafka 3's rules to Kafka 4's", 1, func(ctx context.Context, _ *rand.Rand) error {
		if done, _ := r.upgraded(ctx); done {
			return errors.New("the cluster has the new rules already")
		}
		return await(ctx, "the upgrade", func(ctx context.Context) error {
			done, err := r.upgraded(ctx)
			if done || err != nil {
				return err
			}
			const upgradeOnly = 1
			_, err = r.admin.UpdateFeatures(ctx, false,
				kadm.FeatureUpdate{Feature: transactionFeature, MaxVersionLevel: newTransactions, UpgradeType: upgradeOnly})
			return errors.Join(err, fmt.Errorf("%s is below %d", transactionFeature, newTransactions))
		})
	}}
}

// upgraded reports whether a broker knows of the new rules.
func (r *rig) upgraded(ctx context.Context) (bool, error) {
	client, err := r.client()
	if err != nil {
		return false, err
	}
	defer client.Close()
	versions, err := kmsg.NewPtrApiVersionsRequest().RequestWith(ctx, client)
	if err != nil {
		return false, err
	}
	return kafka.TransactionsOf(client, versions) == kafka.TransactionsV2, nil
}
