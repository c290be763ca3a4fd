// Package compose tests the pipeline that docker-compose.yml starts. It starts
// no service itself: it writes to the source topic, and reads what the
// containers make of that while the load generator keeps running.
//
//	docker compose up --exit-code-from tests
//
// Anywhere else, the tests are skipped.
package compose
