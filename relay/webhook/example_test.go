package webhook_test

import (
	"context"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"
	"strings"

	"github.com/leasecache/leasecache/relay/webhook"
)

// printer stands in for a *leasecache.Client.
type printer struct{}

func (printer) TagAsDeletedContext(_ context.Context, keys ...string) error {
	_, err := fmt.Println("keys:", keys)
	return err
}

func (printer) TagGroups(_ context.Context, groups ...string) error {
	_, err := fmt.Println("groups:", groups)
	return err
}

func ExampleNew() {
	handler, err := webhook.New(printer{}, webhook.Config{Token: "s3cret"})
	if err != nil {
		log.Fatal(err)
	}

	request := httptest.NewRequest(http.MethodPost, "/invalidate", strings.NewReader(`{"keys": ["user:1"], "groups": ["tenant:7"]}`))
	request.Header.Set("Authorization", "Bearer s3cret")
	response := httptest.NewRecorder()
	handler.ServeHTTP(response, request)
	fmt.Print(response.Code, " ", response.Body)
	// Output:
	// keys: [user:1]
	// groups: [tenant:7]
	// 200 {"dtm_result":"SUCCESS"}
}
