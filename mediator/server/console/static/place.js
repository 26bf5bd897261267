// The view and the statement live in the address's fragment, which no request carries.
// So a reload keeps them, and the address can be shared. Opening it runs nothing.

export const readPlace = () => Object.fromEntries(new URLSearchParams(location.hash.slice(1)));

export function addressOf(place) {
  const address = new URL(location.href);
  address.username = address.password = "";
  address.hash = new URLSearchParams(Object.entries(place).filter(([, value]) => value)).toString();
  return address.href;
}

export const keepPlace = (changes) => history.replaceState(null, "", addressOf({ ...readPlace(), ...changes }));

// The clipboard is offered only to HTTPS and loopback pages. Returns whether it worked.
export async function copy(text) {
  try {
    await navigator.clipboard.writeText(text);
    return true;
  } catch {
    return false;
  }
}
