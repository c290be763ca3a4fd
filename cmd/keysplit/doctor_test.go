package main

import (
	"encoding/json"
	"strings"
	"testing"

	"github.com/keysplit/keysplit/internal/kafka/kafkatest"
)

func TestDoctorPassesAGoodDeploymentFromAWindowsEnvFile(t *testing.T) {
	c := kafkatest.Fake(t)
	topic := c.Topic(2)
	out, err := execute(t, "\ufeffexport KEYSPLIT_BROKERS=\"PLAINTEXT://"+c.Brokers[0]+"\"\r\nKEYSPLIT_TOPIC="+topic+"\r\n", "doctor", "router")
	if err != nil || !strings.Contains(out, "0 failures, 0 warnings") || strings.Contains(out, "-results") {
		t.Errorf("%v\n%s", err, out)
	}
	if c.Partitions(topic+"-split") != 0 {
		t.Error("doctor created the split topic")
	}
}

func TestDoctorReportsAServicesOwnSettingAsJSONAndFails(t *testing.T) {
	c := kafkatest.Fake(t)
	out, err := execute(t, "KEYSPLIT_BROKERS="+c.Brokers[0]+"\nKEYSPLIT_TOPIC=t\nKEYSPLIT_START=soon", "doctor", "--json")
	var report struct {
		OK       bool
		Findings []struct{ Status, Check, Message, Fix string }
	}
	if err == nil || json.Unmarshal([]byte(out), &report) != nil || report.OK || len(report.Findings) != 1 {
		t.Fatalf("%v\n%s", err, out)
	}
	if f := report.Findings[0]; f.Status != "fail" || f.Check != "settings" || !strings.Contains(f.Message, "KEYSPLIT_START") || !strings.Contains(f.Fix, "earliest") {
		t.Errorf("got %+v", f)
	}
}
