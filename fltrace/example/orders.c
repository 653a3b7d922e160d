/* A day's orders: price each from a catalogue, and charge its customer. */
#include <farmem.h>
#include <stdio.h>
#include <stdlib.h>

enum { PRODUCTS = 1 << 18, CUSTOMERS = 1 << 17, ORDERS = 40000 };

struct product { long price; char description[248]; };
struct customer { long balance; char address[248]; };
struct order { int product, customer; char note[504]; };

static struct product *products;
static struct customer *customers;
static struct order *orders;

static void load(void) {
    for (int i = 0; i < PRODUCTS; i++) {
        products[i].price = i % 100;
    }
    for (int i = 0; i < ORDERS; i++) {
        int product = i % 50 ? rand() % PRODUCTS : -1;
        orders[i].product = product;
        orders[i].customer = rand() % CUSTOMERS;
    }
}

static long price_with_tax(int product) {
    return products[product].price * 119 / 100;
}

static void charge(int customer, long amount) {
    customers[customer].balance += amount;
}

static void bill(void) {
    for (int i = 0; i < ORDERS; i++) {
        if (orders[i].product < 0) continue; /* cancelled */
        charge(orders[i].customer, price_with_tax(orders[i].product));
    }
}

static long count_debtors(void) {
    long debtors = 0;
    for (int i = 0; i < CUSTOMERS; i++) {
        debtors += customers[i].balance > 100;
    }
    return debtors;
}

int main(void) {
    products = calloc(PRODUCTS, sizeof *products);
    customers = calloc(CUSTOMERS, sizeof *customers);
    orders = calloc(ORDERS, sizeof *orders);
    if (!products || !customers || !orders) return 1;
    load();
    bill();
    printf("%ld\n", count_debtors());
    return 0;
}
