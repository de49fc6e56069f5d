// The shop's two calls.

export interface Checkout {
  action: object;
  aud: string;
  url: string;
}

export interface Payment {
  url: string;
  capability: string;
  proof: string;
}

export interface ShopReply {
  status?: "paid";
  agent?: string;
  error?: { code: string; rule?: string; message: string };
}

export async function openCheckout(shopUrl: string, item: string): Promise<Checkout> {
  const body = JSON.stringify({ item });
  const reply = await (await fetch(`${shopUrl}/checkouts`, { method: "POST", body })).json();
  if (reply.error) throw new Error(reply.error.message);
  return reply;
}

export async function pay({ url, capability, proof }: Payment): Promise<ShopReply> {
  const headers = { authorization: `DPoP ${capability}`, dpop: proof };
  return (await fetch(url, { method: "POST", headers })).json();
}
