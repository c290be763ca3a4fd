package compose

import (
	"flag"
	"fmt"
	"io"
	"net/http"
	"os"
	"testing"

	"github.com/keysplit/keysplit/internal/kafka/kafkatest"
)

var binary = flag.String("keysplit", "", "the `path` of the keysplit binary; docker-compose.yml sets it")

// topic is the stack's source topic.
var topic = os.Getenv("KEYSPLIT_TOPIC")

func TestMain(m *testing.M) {
	status := m.Run()
	if *binary == "" {
		return
	}
	verdict := "PASSED: the pipeline lost nothing, doubled nothing, and its totals are right."
	if status != 0 {
		verdict = "FAILED: for the reason, run: docker compose logs tests"
	}
	fmt.Printf("\n===== keysplit integration tests %s\n\n", verdict)
}

// get returns the body of a container's answer, or an error unless its status is 200.
func get(t *testing.T, host, path string) (string, error) {
	url := "http://" + host + ":9740" + path
	req, err := http.NewRequestWithContext(t.Context(), http.MethodGet, url, nil)
	if err != nil {
		return "", err
	}
	// Docker may give containers a proxy, which cannot reach the stack.
	client := http.Client{Transport: &http.Transport{DisableKeepAlives: true}, Timeout: kafkatest.Timeout}
	resp, err := client.Do(req)
	if err != nil {
		return "", err
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	if err == nil && resp.StatusCode != http.StatusOK {
		err = fmt.Errorf("%s answers %d: %s", url, resp.StatusCode, body)
	}
	return string(body), err
}
